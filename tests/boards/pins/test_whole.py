"""The top level as it is built, with the real node in it."""

import zlib

import cocotb
import pytest
from cocotb.triggers import FallingEdge

from permitline._fabric import registers
from tests.boards.pins.bench import Bench

BODY = bytes(range(60))
FRAME = b"\x55" * 7 + b"\xd5" + BODY + zlib.crc32(BODY).to_bytes(4, "little")


async def access(dut, answer, **request):
    """On falling edges: with a clock made inside the design, the bench sees rising ones late."""
    edge = FallingEdge(dut.bus_clk)

    def port(name):
        return getattr(dut, f"s_axi_{name}")

    await edge
    for name, value in request.items():
        port(name).value = value
    while not (port("arready").value or port("awready").value):
        await edge
    await edge
    for name in request:
        port(name).value = 0
    while not port(f"{answer}valid").value:
        await edge
    word, port(f"{answer}ready").value = int(port("rdata").value), 1
    await edge
    port(f"{answer}ready").value = 0
    return word


async def repeated(bench, source, time_ns):
    heard = cocotb.start_soon(bench.phys[1 - source].listen(time_ns))
    await bench.phys[source].send(FRAME, half_ns=4.001)
    return await heard


@pytest.mark.parametrize("design", ["ax7021+node"])
async def test_the_node_answers_on_the_bus_and_repeats_frames(dut, design):
    bench = await Bench(dut, design).start_linked()
    assert dut.bus_resetn.value == 1 and bench.permits == 0
    assert await access(dut, "r", araddr=registers.ID.address, arvalid=1) == registers.MAGIC
    assert [await repeated(bench, port, 1200) for port in range(2)] == [[FRAME]] * 2

    await access(dut, "b", awaddr=registers.LINK.address, wdata=1, wstrb=15, awvalid=1, wvalid=1)
    await bench.until(lambda: bench.states == ["starting"] * 2)
    await bench.until(lambda: bench.states == ["link"] * 2)
    assert [phy.mode for phy in bench.phys] == ["100 half"] * 2
    assert await repeated(bench, 0, 8000) == [FRAME]
