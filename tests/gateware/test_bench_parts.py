"""The runner and the checker can fail: without that, no other test here would mean anything."""

import os
from types import SimpleNamespace

import cocotb
import pytest

from permitline._powerlink import frames
from permitline._powerlink.wire import MN
from permitline_sim._cocotb import clocking, runner
from permitline_sim._cocotb.checker import Checker
from permitline_sim._cocotb.line import Burst, flip, on_wire
from tests.gateware.designs import design

DESIGN = "wire_blocks"


async def compare(dut, value):
    await clocking.start(dut.clk)
    assert value == 1


async def fail_in_the_background(dut):
    cocotb.start_soon(compare(dut, 3))
    await clocking.clocks(10)


async def hang(dut):
    await dut.hub_stat_collision.value_change


async def crash(dut):
    os._exit(9)


def test_each_job_gets_its_own_verdict(dut):
    jobs = [
        runner.Job(__name__, "compare", {"value": 2}),
        runner.Job(__name__, "compare", {"value": 1}),
        runner.Job(__name__, "fail_in_the_background"),
        runner.Job(__name__, "hang"),
    ]
    wrong, right, background, hung = runner.run(design(DESIGN), jobs)
    assert right is None
    assert "assert 2 == 1" in wrong
    assert "assert 3 == 1" in background
    assert "Timeout" in hung


def test_a_simulator_that_dies_passes_nothing(dut):
    jobs = [runner.Job(__name__, "crash"), runner.Job(__name__, "compare", {"value": 1})]
    assert ["status 9" in verdict for verdict in runner.run(design(DESIGN), jobs)] == [True] * 2


POLL, PRES = frames.PReq(destination=5), frames.PRes(source=5)


@pytest.mark.parametrize(
    ("node", "sequence", "gap", "complaint"),
    [
        (5, [POLL, flip(on_wire(PRES), 400)], 12, "FCS"),
        (5, [POLL, PRES], 11, "gap"),
        (5, [POLL, PRES, PRES], 12, "answers nothing"),
        (5, [frames.SoA(target=6), frames.IdentResponse(source=5)], 12, "not invited"),
        (5, [POLL, frames.SoC(source=5)], 12, "not a CN's"),
        (MN, [frames.SoC(), POLL, frames.SoC()], 12, "before the last one's SoA"),
        (MN, [frames.SoC(), POLL, PRES, POLL], 12, "twice"),
        (MN, [frames.SoC(), frames.SoA(), POLL], 12, "outside"),
        (MN, [frames.SoA(target=5), frames.NmtCommand()], 12, "not invited"),
    ],
)
def test_the_checker_refuses_the_last_frame(node, sequence, gap, complaint):
    line, bursts = SimpleNamespace(listeners=[]), []
    Checker(line, node)
    for item in sequence:
        symbols, own = (item, True) if type(item) is bytes else (on_wire(item), item.source == node)
        bursts.append(Burst(bursts[-1].end + gap if bursts else 0, symbols, own))
    (check,) = line.listeners
    for burst in bursts[:-1]:
        check(burst)
    with pytest.raises(AssertionError, match=complaint):
        check(bursts[-1])
