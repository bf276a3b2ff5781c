"""openPOWERLINK's MN boots our CN.

Its program sends a running light in each of three bytes. The light steps in each cycle while the
byte that it receives in return is 0, and otherwise once in 20 times that many cycles. So the pace
of the light shows what reached it.
"""

from itertools import groupby

import pytest

from permitline._cli import main
from permitline._device import read_device
from permitline._device.objects import entries_of
from permitline._powerlink.dictionary import Dictionary
from permitline._powerlink.wire import MN, Message, State
from permitline_ps.application import NodeApplication
from permitline_ps.powerlink import ControlledNode, ObjectDictionary
from permitline_sim.attach import Attachment
from permitline_sim.twin import Twin
from tests.interop import peer
from tests.interop.ours import FABRICS, check_with_tshark, run_until, running
from tests.support.plants import input_row, network, output_row, rule, write_plant

pytestmark = pytest.mark.interop

CYCLE_US = 100_000
REPLY_NS = 45_000_000
SLOW = 20
LIGHTS = {1 << bit for bit in range(8)}


def start_mn(namespace, folder, cdc, mandatory=True):
    (folder / "mnobd.cdc").write_bytes(cdc)
    mn = peer.Peer(namespace, folder, "mn", "theirs", "-c", "mnobd.cdc")
    if mandatory:
        mn.favour_receiver()
    return mn


def paces(cable):
    """For how many cycles the first light has stood in each place but its present one."""
    lights = [payload[0] for payload in cable.payloads(Message.PREQ, 1)]
    return [len(list(cycles)) for _, cycles in groupby(lights)][:-1]


@pytest.mark.parametrize("mandatory", [False, True], ids=["optional", "mandatory"])
@pytest.mark.parametrize("fabric", FABRICS)
def test_a_cn_with_no_plant(namespace, cable, tmp_path, fabric, mandatory):
    """A mandatory CN is configured in the reduced cycle, and an optional one in the full cycle."""
    objects = ObjectDictionary(name="interop", device_type=0x000F_0191)
    objects.add(0x6000, 1, "In", "Unsigned8", access="ro", pdo="transmit")
    objects.add(0x6200, 1, "Out", "Unsigned8", pdo="receive")
    seen = set()

    def make(bus):
        return ControlledNode(bus, 1, objects, on_cycle=lambda cn: seen.add(cn[0x6200, 1]))

    with running(fabric, 1, make) as (cn, until):
        download = peer.digital_io(CYCLE_US, 50_000_000)
        cdc = peer.network(CYCLE_US, REPLY_NS, download, mandatory=mandatory)
        mn = start_mn(namespace, tmp_path, cdc, mandatory)
        until(lambda: cn.state is State.OPERATIONAL)
        assert cn[0x1006, 0] == CYCLE_US and cn[0x1020, 1] == peer.STAMP[0]
        until(lambda: seen >= LIGHTS)
        assert paces(cable)[-4:] == [1] * 4
        cn[0x6000, 1] = 1
        until(lambda: paces(cable)[-1] == SLOW)
        assert cn.state is State.OPERATIONAL
        mn.says("Node 1 entered state NmtCsOperational")
    check_with_tshark(cable, tmp_path, 1, 1)


def exported(plant, folder):
    """The payload limits and mapping of the plant's XDD, as a configuration tool writes them."""
    assert main(["export", str(plant.path), "--out", str(folder), "--only", "xdd"]) == 0
    (xdd,) = folder.glob("*.xdd")
    objects = Dictionary(entries_of(read_device(xdd)))
    entries = [(0x1F98, sub, objects.get((0x1F98, sub))) for sub in (4, 5)]
    for index in (0x1600, 0x1A00):
        subs = [*range(1, objects[index, 0] + 1), 0]
        entries += [(index, 0, 1, 0), *((index, sub, objects.get((index, sub))) for sub in subs)]
    return entries


def test_a_plants_rtl_cn(namespace, cable, tmp_path):
    """The first light enables one output at a time, and the second gives a reset now and then."""
    signals = [input_row("ARC", 1, 0, reset="auto"), *(output_row(f"O{n}", 1, n) for n in range(8))]
    networks = [network([1], schedule="polled", speed="100M")]
    keys = {"modes": ["on"], "watchdog": "1s"}
    plant = write_plant(tmp_path, signals, [rule('"ARC"', "O?")], networks, **keys)
    download = [(0x1006, 0, 4, CYCLE_US), (0x1C14, 0, 4, 50_000_000), *exported(plant, tmp_path)]
    cdc = peer.network(CYCLE_US, REPLY_NS, download, sent=((1, 0), (2, 4), (3, 6)), pres_bytes=48)

    def application(bus, plant, network, node):
        return NodeApplication(bus, plant, network, node, foreign_mn=node != MN)

    with (
        Twin(plant, application=application, threads=1) as twin,
        Attachment(twin, "ours", outside=[MN]),
    ):
        cn, permitted = twin.node("main", 1).application, set()
        twin.watch(lambda change: change.state == "permit" and permitted.add(change.signal))
        start_mn(namespace, tmp_path, cdc)
        run_until(twin, lambda: len(permitted) == 8, lambda: (cn.state, cn.diagnostics))
        twin.fault("ARC")
        twin.run(1000)
        permitted.clear()
        run_until(twin, lambda: paces(cable)[-1] == SLOW)
        assert not permitted and {twin.state(o.name) for o in plant.outputs} == {"inhibit"}
        assert cn.state is State.OPERATIONAL
    check_with_tshark(cable, tmp_path, 1, 1)
