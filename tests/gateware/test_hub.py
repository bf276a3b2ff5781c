import random

import cocotb
import pytest

from permitline_gateware._rgmii import MIN_GAP
from permitline_sim._cocotb.clocking import Trace, clocks, now, until
from tests.gateware import gmii

DESIGN = "wire_blocks"
PORTS = range(3)


async def start(dut):
    await gmii.start(dut)
    return [gmii.watch(dut[f"hub_o_{n}"]) for n in PORTS], Trace(dut.hub_stat_collision)


async def play(dut, plan):
    """Drive (start, port, symbols) triples, whose times count from now."""

    async def one(at, port, symbols):
        await until(at)
        await gmii.drive(dut[f"hub_i_{port}"], symbols, gap=0)

    for task in [cocotb.start_soon(one(now() + at, *rest)) for at, *rest in plan]:
        await task
    await clocks(20)


@pytest.mark.parametrize("source", PORTS)
async def test_repeats_to_every_port_but_the_source(dut, source):
    outputs, collisions = await start(dut)
    symbols = bytes(range(256))
    began = await gmii.drive(dut[f"hub_i_{source}"], symbols, errors=[0, 77])
    for port in PORTS:
        assert outputs[port] == [gmii.Carrier(began + 1, symbols, [0, 77])] * (port != source)
    assert len(collisions.changes) == 1


@pytest.mark.parametrize(("first", "second"), [(0, 1), (2, 0), (2, 1)])
async def test_the_first_frame_goes_on_whole_and_the_second_is_dropped_whole(dut, first, second):
    outputs, collisions = await start(dut)
    early, late = b"\x0f" * 20, b"\xf0" * 40
    for offset in range(1, len(early) + MIN_GAP + 2):
        await play(dut, [(0, first, early), (offset, second, late)])
        passes = offset >= len(early) + MIN_GAP
        assert [c.symbols for c in outputs[3 - first - second]] == [early] + [late] * passes
        assert len(collisions.rises(second)) == min(offset, len(early) + MIN_GAP - 1)
        outputs[3 - first - second].clear()
    assert not collisions.rises(first)


async def test_random_traffic_is_shared_out_as_stated(dut):
    outputs, collisions = await start(dut)
    rng, plan = random.Random(1), []
    for port in PORTS:
        at = 0
        while at < 3000:
            plan.append((at, port, rng.randbytes(rng.randint(1, 12))))
            at += len(plan[-1][2]) + rng.randint(1, 40)
    passed, dropped, free_at = [], [0] * 3, 0
    for at, port, symbols in sorted(plan):
        if at >= free_at:
            passed.append((port, gmii.Carrier(now() + at + 1, symbols)))
            free_at = at + len(symbols) + MIN_GAP
        else:
            dropped[port] += 1
    await play(dut, plan)
    for port in PORTS:
        assert outputs[port] == [carrier for source, carrier in passed if source != port]
        assert len(collisions.rises(port)) == dropped[port] > 0
