"""The node in each role, with models around it and a checker on its line."""

from permitline._fabric import registers as reg
from permitline._fabric.words import Kind
from permitline._powerlink import frames, wire
from permitline._powerlink.wire import State
from permitline_sim._cocotb.checker import Checker
from permitline_sim._cocotb.clocking import clocks
from permitline_sim._cocotb.node import NodeBench
from permitline_sim._cocotb.stations import ControlledModel, ManagerModel, attach

ME = 5
SETTLE = 40
"""Clocks after which a frame has had all its effects on the registers."""


async def controlled(dut, state=State.OPERATIONAL):
    """The node as CN `ME`, and a model of its MN."""
    node = NodeBench(dut)
    await node.start()
    Checker(node.line, ME)
    for register, frame, kind in (
        (reg.IDENT_FRAME, frames.IdentResponse(source=ME, serial=77), Kind.RESPONSE),
        (reg.STATUS_FRAME, frames.StatusResponse(source=ME), Kind.RESPONSE),
        (reg.SYNC_FRAME, frames.SyncResponse(source=ME, time_ns=99), Kind.SYNC_RESPONSE),
    ):
        await node.write(register, await node.template(frame, kind))
    await node.become_controlled(ME, state)
    return node, ManagerModel(node.line)


async def manager(dut, ids=(1, 2, 3), cycle=1500, timeout=250, slot=200):
    """The node as an MN that is not yet active, and models of its CNs by id."""
    node = NodeBench(dut)
    await node.start()
    Checker(node.line, wire.MN)
    await node.become_manager(cycle, dict.fromkeys(ids, timeout), slot)
    return node, attach(node.line, map(ControlledModel, ids))


async def deliver(node, *sequence):
    for frame in sequence:
        await node.line.send(frame)
    await clocks(SETTLE)


async def await_frames(node, kind, count=1):
    """Until the node has sent that many more frames of this type; returns the last."""
    while count:
        burst = await node.line.receive()
        count -= isinstance(burst.frame, kind)
    return burst


def story(bursts):
    """Each frame's type, with the CN that it is from or for."""
    names = []
    for frame in (burst.frame for burst in bursts):
        node = frame.destination if isinstance(frame, frames.PReq) else frame.source
        names.append(type(frame).__name__ + (f" {node}" if node != wire.MN else ""))
    return names
