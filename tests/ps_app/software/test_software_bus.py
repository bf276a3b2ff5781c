"""Software nodes on real interfaces, in real time. The cycle is long, for a loaded machine."""

import re
import signal
import socket

import pytest

from permitline._cli import main
from permitline._fabric import registers as reg
from permitline._link.wire import KEY_BYTES
from permitline.errors import InputError
from permitline_ps._software.port import Port
from permitline_ps.application import FabricError
from permitline_ps.software_bus import Pins, SoftwareBus
from tests.support import epics
from tests.support.namespaces import Namespace
from tests.support.plants import input_row, network, output_row, rule, write_plant
from tests.support.processes import PERMITLINE, Program, eventually

POWERLINK = b"\xff" * 6 + b"\x02\0\0\0\0\x01\x88\xab\x01\xff\xf0"


@pytest.fixture
def namespace():
    with Namespace() as namespace:
        namespace.veth("a", "b")
        yield namespace


@pytest.fixture
def plant(tmp_path):
    signals = [input_row("DOOR", 240, 0), input_row("ARC", 1, 5, healthy=0)]
    signals += [output_row("GUN", 240, 0), output_row("RF", 1, 3)]
    rules = [rule('"ARC"', "GUN"), rule('"DOOR"', "RF")]
    networks = [network([1], cycle="250ms")]
    return write_plant(tmp_path, signals, rules, networks, watchdog="10s", pv_prefix="T")


def test_two_nodes_protect_and_feed_the_ioc(namespace, plant, tmp_path):
    key = tmp_path / "key"
    key.write_text("5a" * KEY_BYTES)
    key.chmod(0o600)
    node = (*PERMITLINE, "node", plant.path, "--pins", "--interface")
    cn = Program(namespace, tmp_path, "cn", *node, "b", "--node", 1)
    mn = Program(namespace, tmp_path, "mn", *node, "a", "--node", 240, "--key", key, "--port", 0)
    port = mn.wait(lambda: re.search(r"UDP port (\d+)", mn.err))[1]
    ioc = ["ioc", plant.path, "--mn", f"127.0.0.1:{port}", "--key", key, "--link-timeout", "10s"]
    environment = epics.own_environment()
    with (
        epics.running([*ioc, "--data", tmp_path / "data"], environment),
        epics.Client(environment, "T") as client,
    ):
        mn.type("clear *\nclear ARC\nnonsense\n")
        mn.logs("this node has no input 'ARC'")
        mn.logs("not 'nonsense'")
        mn.logs("OPERATIONAL, ready")
        mn.type("reset\n")
        cn.shows(RF="permit")
        client.expect("RF", 1)
        client.expect("ARC", 0)
        assert mn.out == "GUN inhibit\n"
        cn.type("clear ARC\n")
        client.expect("ARC", 1)
        mn.type("reset ARC\n")
        mn.shows(GUN="permit")
        cn.process.stdin.close()
        mn.shows(GUN="inhibit")
        client.expect("FIRST_FAULT", "ARC")
    assert cn.pins == {"RF": "permit"}
    cn.process.send_signal(signal.SIGTERM)
    assert cn.process.wait(60) == 0 and cn.pins == {"RF": "inhibit"}


def test_interfaces_that_cannot_be_used_are_refused(namespace, plant, capfd):
    namespace.ip("link set dev b down")
    for name, cause in (
        ("c", "no interface is named"),
        ("lo", "not an Ethernet"),
        ("b", "is down"),
    ):
        with pytest.raises(InputError, match=cause):
            SoftwareBus(name)
        assert main(["node", str(plant.path), "--node", "1", "--interface", name]) == 2
        assert cause in capfd.readouterr().err
    assert main(["node", "bench", "--node", "1", "--interface", "a"]) == 2
    assert 'cycle = "10ms"' in capfd.readouterr().err


def test_a_port_hears_its_cable_and_other_nodes_but_neither_itself_nor_linux(namespace):
    port, neighbour, far = Port("a"), Port("a"), Port("b")
    other = POWERLINK[:12] + b"\x08\x00 not POWERLINK"
    port.send(POWERLINK + b"own")
    neighbour.send(other)
    neighbour.send(POWERLINK)
    far.send(other)
    assert [eventually(port.receive)[0] for _ in range(2)] == [POWERLINK, other]
    namespace.ip("link del dev a")
    port.send(POWERLINK)
    assert port.receive() is None
    for each in (port, neighbour, far):
        each.close()
    assert "a" not in dict(socket.if_nameindex()).values()


def test_a_closed_bus_and_a_failing_listener_end_the_node(namespace, plant):
    with SoftwareBus("a") as bus:
        pins = Pins(bus, plant, "main", 1)
        assert (pins.inputs, pins.outputs, pins.permits("RF")) == (("ARC",), ("RF",), False)
        assert bus.read(reg.LIVE.address) == 1 << 5
        with pytest.raises(InputError, match="no input 'DOOR'"):
            pins.clear("DOOR")
        seen = []
        bus.watch(lambda permits: permits and 1 / 0)
        bus.watch(seen.append)
        with bus._lock:
            bus._announce(8)
        assert bus.permits == 0 and not any(seen)
        with pytest.raises(FabricError, match="listener"):
            bus.read(reg.ID.address)
    bus.close()
    bus.wait(10**18)
