"""Our MN boots openPOWERLINK's CN.

Its program sends one set bit in 0x6000/1, which the key `i` moves up, and prints 0x6200/1.
"""

import shutil
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pytest

from permitline._powerlink.wire import MN, Message, State
from permitline.commands import Reset
from permitline_ps.application import NodeApplication
from permitline_ps.powerlink import ManagingNode
from permitline_sim.attach import Attachment
from permitline_sim.twin import Twin
from tests.interop import peer
from tests.interop.ours import FABRICS, check_with_tshark, run_until, running
from tests.support.namespaces import stop
from tests.support.plants import input_row, network, output_row, rule, write_plant

XDD = Path(__file__).parents[3] / "shared/data/xdd/00000000_POWERLINK_CiA401_CN.xdd"

pytestmark = pytest.mark.interop

# The twin's 400 us last some tens of ms, and more on a busy machine, so the CN is told of longer.
CYCLES_US = {"rtl": 400, "software": 100_000}
REPLIES_NS = {"rtl": 50_000, "software": 40_000_000}
TOLD_US = {"rtl": 500_000, "software": 100_000}


def start_cn(namespace, folder):
    cn = peer.Peer(namespace, folder, "cn", "theirs", "-n", 1)
    cn.says("Press p")
    return cn


@pytest.mark.parametrize("fabric", FABRICS)
def test_an_mn_with_no_plant(namespace, cable, tmp_path, fabric):
    cn, cdc = start_cn(namespace, tmp_path), tmp_path / "mnobd.cdc"
    download = peer.digital_io(TOLD_US[fabric], 50_000_000)
    cdc.write_bytes(peer.network(CYCLES_US[fabric], REPLIES_NS[fabric], download))
    with running(fabric, MN, lambda bus: ManagingNode(bus, cdc)) as (mn, until):
        until(lambda: mn.ready and mn.is_fresh(1))
        until(lambda: mn[peer.RECEIVED, 1] == 1)
        cn.type("i")
        until(lambda: mn[peer.RECEIVED, 1] == 2)
        for value in (0xA5, 0x5A):
            mn[peer.SENT, 1] = value
            until(lambda value=value: cn.outputs() == value)
        name, cycle = mn.sdo_read(1, 0x1008, 0), mn.sdo_read(1, 0x1006, 0)
        until(lambda: name.done() and cycle.done())
        assert b"openPOWERLINK" in name.result()
        assert int.from_bytes(cycle.result(), "little") == TOLD_US[fabric]
        assert mn.node_states[1] is State.OPERATIONAL
    check_with_tshark(cable, tmp_path, 1, MN)


@contextmanager
def plants_mn(fabric, plant):
    """The application, a way to wait, and a way to read the MN's own output."""
    if fabric == "rtl":
        with Twin(plant, threads=1) as twin, Attachment(twin, "ours"):
            mn = twin.node("main", MN).application
            yield (
                mn,
                lambda condition: run_until(twin, condition, lambda: mn.diagnostics),
                lambda: twin.state("GUN") == "permit",
            )
    else:
        make = partial(NodeApplication, plant=plant, network="main", node=MN)
        with running(fabric, MN, make) as (mn, until):
            yield mn, until, lambda: bool(mn._bus.permits & 1)


@pytest.mark.parametrize("fabric", FABRICS)
def test_a_plant_uses_it_in_rules(namespace, cable, tmp_path, fabric):
    """Its first input stops the MN's GUN and its own HEATER; its LAMP has no reason to go out."""
    if not XDD.exists():
        pytest.skip("its XDD, in ../shared, is absent")
    shutil.copy(XDD, tmp_path / "io.xdd")
    signals = [input_row("FLOW", 1, 0, reset="auto"), output_row("GUN", MN, 0)]
    signals += [output_row("HEATER", 1, 2), output_row("LAMP", 1, 7)]
    rules = [rule('"FLOW"', "GUN", "HEATER"), rule('mode("shutdown")', "LAMP")]
    foreign = [{"node": 1, "file": "io.xdd"}]
    line = network([1], cycle=f"{CYCLES_US[fabric]}us", speed="100M", foreign=foreign)
    plant = write_plant(tmp_path, signals, rules, [line], watchdog="5s")
    cn = start_cn(namespace, tmp_path)
    with plants_mn(fabric, plant) as (mn, until, gun_permits):
        until(lambda: mn.ready)
        assert not gun_permits() and not any(any(p) for p in cable.payloads(Message.PREQ, 1))
        mn.submit(Reset())
        until(lambda: gun_permits() and cn.outputs() == 0x84)
        cn.type("i")
        until(lambda: not gun_permits() and cn.outputs() == 0x80)
        cn.type("d")
        until(lambda: gun_permits() and cn.outputs() == 0x84)
        assert not mn.diagnostics
        check_with_tshark(cable, tmp_path, 1, MN)
        stop(cn.process)
        until(lambda: not gun_permits() and mn.diagnostics)
