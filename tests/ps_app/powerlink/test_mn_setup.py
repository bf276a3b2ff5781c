"""What a plant-less MN is configured from, and its Ethernet."""

import random
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest

from permitline._powerlink.mapping import word
from permitline._powerlink.sdo_udp import UdpClient
from permitline.errors import InputError
from permitline_ps.application import NodeApplication
from permitline_ps.powerlink import ManagingNode, ObjectDictionary
from tests.ps_app.powerlink.network import IN, OPTIONAL, OUT, WIDE, Network, device, write_cdc
from tests.ps_app.rig import MN, Rig, line_plant
from tests.support.namespaces import Namespace

DATA = Path(__file__).parents[4] / "shared/data"
needs_files = pytest.mark.skipif(not DATA.is_dir(), reason="the real files are not shipped")


def test_a_description_is_enough_at_100_mbit(tmp_path):
    device().save(tmp_path / "io.xdd")
    options = {MN: {"cycle_ns": 120_000}}
    with Network(tmp_path, {4: tmp_path / "io.xdd"}, {4: device()}, options, 100) as net:
        net.start(600)
        net.cn(4)[IN], net.mn[(4, *OUT)] = 7, 9
        net.spin(12)
        assert (net.mn[(4, *IN)], net.mn[(4, *WIDE)], net.cn(4)[OUT]) == (7, -2, 9)
        assert (net.problems(), net.collisions()) == (set(), 0)


@needs_files
def test_every_real_file_is_taken():
    for path in (DATA / "cdc").glob("*.cdc"):
        assert 1 in ManagingNode(None, path).node_states
    assert ManagingNode(None, DATA / "cdc/demo_mn_embedded.cdc").mapped[3, 0x6200, 1] == (0xA040, 3)
    for path in (DATA / "xdd").glob("*CiA401*"):
        assert {(1, *IN), (1, *OUT)} <= ManagingNode(None, {1: path}, cycle_ns=10**6).mapped.keys()


@needs_files
def test_a_real_tool_s_cdc_boots_the_device_that_it_was_made_for(tmp_path):
    objects = ObjectDictionary.from_file(DATA / "xdd/00000003_CPDMobileBot.xdd")
    with Network(tmp_path, DATA / "cdc/mobilebot.cdc", {1: objects}) as net:
        net.start(1500)
        assert net.until(lambda: net.mn.is_fresh(1), 60) and net.until(net.cn(1).is_fresh, 60)


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ((0x1006, 0, 0, 4), "no cycle length"),
        ((0x1006, 0, 3, 4), "shorter than"),
        ((0x1006, 0, 10**7, 4), "longer than"),
        ((0x1400, 1, 9, 1), "node 9, which is not among"),
        ((0x1600, 0, 3, 1), "lacks its count or an entry"),
        ((0x1A00, 1, word((0xA040, 1), 12_000, 8), 8), "over 1490"),
        ((0x1F98, 7, 40, 1), "multiplexed cycle"),
        ((0x1F98, 8, 20, 2), "MTU"),
        ((0x1F8D, 1, 1 << 40, 8), "too large"),
    ],
)
def test_a_cdc_that_cannot_be_run_is_named(tmp_path, entry, cause):
    with pytest.raises(InputError, match=f"mnobd.cdc.*{cause}"):
        ManagingNode(None, write_cdc(tmp_path, {1: OPTIONAL}, [entry]))


def test_a_damaged_cdc_raises_nothing_else(tmp_path):
    path, rng, taken = write_cdc(tmp_path, {1: OPTIONAL, 2: 0x207}), random.Random(1), 0
    whole = path.read_bytes()
    for _ in range(300):
        data = bytearray(whole)
        data[rng.randrange(len(data))] = rng.randrange(256)
        path.write_bytes(data)
        with suppress(InputError):
            taken += bool(ManagingNode(None, path))
    assert 0 < taken < 300


def test_linux_reaches_the_nodes_through_the_tap_of_a_plant_s_mn(tmp_path):
    def make(bus, plant, network, node):
        return NodeApplication(bus, plant, network, node, tap="plk0" if node == MN else None)

    def ask():
        with UdpClient(("192.168.100.7", 3819), 60) as client:
            return [client.read((0x1008, 0)) for _ in range(3)]

    with (
        Namespace(),
        Rig(line_plant(tmp_path, nodes=(7,), watchdog="400us"), application=make) as rig,
    ):
        try:
            rig.boot()
        except Exception as error:
            if isinstance(error.__cause__, InputError):
                pytest.skip(str(error.__cause__))
            raise
        assert "plk0" in dict(map(reversed, socket.if_nameindex()))
        deadline, problems = time.monotonic() + 120, set()
        with ThreadPoolExecutor(1) as pool:
            future = pool.submit(ask)
            while not future.done() and time.monotonic() < deadline:
                rig.cycles(1)
                problems |= rig.problems()
        assert future.result() == [b"Permitline"] * 3
        rig.run(400_000)
        assert (problems | rig.problems(), rig.inhibited()) == (set(), set())
