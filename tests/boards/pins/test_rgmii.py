import random

import cocotb
import pytest
from cocotb.triggers import FallingEdge, RisingEdge, Timer

from permitline._fabric import latency
from tests.boards.pins.bench import BOARDS, Bench
from tests.boards.pins.phys import Jl2121, Phy, now_ns

FRAME = b"\x55" * 7 + b"\xd5" + random.Random(1).randbytes(64)
SLOW_CLOCK = ((1, 1), (1, 1), (1, 0), (0, 0), (0, 0))


async def present(bench, port, data, slow=False):
    """What the node does to send: five clocks a nibble at 100 Mbit/s, with the clock's pattern."""
    if slow:
        nibbles = [0] * 4 + [16 | n for byte in data for n in (byte & 15, byte >> 4)] + [0] * 12
        clocks = [(n, n, *halves) for n in nibbles for halves in SLOW_CLOCK]
    else:
        clocks = [(0, 0, 1, 0)] * 8
        clocks = clocks + [(16 | byte & 15, 16 | byte >> 4, 1, 0) for byte in data] + clocks
    names = (f"port{port}_tx_rise", f"port{port}_tx_fall", "tx_clock_rise", "tx_clock_fall")
    for values in clocks:
        await RisingEdge(bench.node("clk"))
        await Timer(1, "ns")
        for name, value in zip(names, values, strict=True):
            bench.node(name).value = value


async def sent(bench, port, slow=False):
    sending = cocotb.start_soon(present(bench, port, FRAME, slow))
    await Timer(20, "ns")
    bursts = await bench.phys[port].listen(
        len(FRAME) * (80 if slow else 8) + (400 if slow else 100)
    )
    await sending
    return bursts


async def received(bench, port):
    """The halves that the node is given while CTL is high."""
    halves = []

    async def collect():
        while True:
            await FallingEdge(bench.node(f"port{port}_rx_clk"))
            rise, fall = (int(bench.node(f"port{port}_rx_{n}").value) for n in ("rise", "fall"))
            if rise & 16:
                halves.append((rise & 15, fall ^ 16))

    task = cocotb.start_soon(collect())
    await bench.phys[port].send(FRAME)
    task.cancel()
    return halves


@pytest.mark.parametrize("design", BOARDS)
async def test_frames_pass_both_ports_at_both_speeds(dut, design):
    bench = await Bench(dut, design).start_linked()
    for port in range(2):
        assert await sent(bench, port) == [FRAME]
        assert bytes(low | high << 4 for low, high in await received(bench, port)) == FRAME
    bench.node("slow").value = 1
    await bench.until(lambda: bench.states == ["starting"] * 2)
    await bench.until(lambda: bench.states == ["link"] * 2)
    assert await sent(bench, 1, slow=True) == [FRAME]
    assert await received(bench, 1) == [(n, n) for byte in FRAME for n in (byte & 15, byte >> 4)]


@pytest.mark.parametrize("design", BOARDS)
async def test_data_and_clock_leave_with_the_latency_that_the_plan_counts(dut, design):
    bench = await Bench(dut, design).start_linked()
    bench.node("tx_clock_rise").value = 0
    await Timer(50, "ns")
    await RisingEdge(bench.node("clk"))
    began_ns = now_ns()
    await Timer(1, "ns")
    bench.node("port0_tx_rise").value, bench.node("tx_clock_rise").value = 16, 1

    async def arrival(pin):
        await RisingEdge(pin)
        return round(now_ns() - began_ns)

    data, clock = map(cocotb.start_soon, map(arrival, (dut.port0_tx_ctl, dut.port0_txc)))
    assert await data == 8 * latency.TX_DDR
    assert await clock + bench.phys[0].tx_delay_ns == 8 * latency.TX_DDR + 2


@pytest.mark.parametrize("design", ["ax7021b"])
async def test_a_port_is_closed_without_its_phy_or_with_failed_multiplexers(dut, design):
    bench = await Bench(dut, design).start(Phy(), Jl2121())
    await bench.until(lambda: bench.states == ["other chip", "link"] and bench.sound)
    assert await sent(bench, 0) == [] and await received(bench, 0) == []
    assert await sent(bench, 1) == [FRAME] and await received(bench, 1)
    bench.multiplexers.dead_checks = 1
    await bench.until(lambda: not bench.sound)
    assert await sent(bench, 1) == [] and await received(bench, 1) == []

    bench.node("port1_tx_rise").value = 16
    bench.multiplexers.dead_checks = 0
    await bench.until(lambda: bench.sound)
    assert await bench.phys[1].listen(200) == [], "a port opened in the middle of a frame"
    assert await sent(bench, 1) == [FRAME]
