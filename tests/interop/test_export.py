"""openPOWERLINK's MN boots a plant's CN with nothing but the CDC of `permitline export`."""

import pytest

from permitline._cli import main
from permitline._powerlink.wire import Message, State
from permitline_ps.application import NodeApplication
from tests.interop import peer
from tests.interop.ours import FABRICS, check_with_tshark, running
from tests.support.plants import input_row, network, output_row, rule, write_plant

pytestmark = pytest.mark.interop


@pytest.mark.parametrize("fabric", FABRICS)
def test_their_mn_with_our_cdc(namespace, cable, tmp_path, fabric):
    signals = [input_row("ARC", 1, 0), output_row("GUN", 1, 0)]
    networks = [network([1], cycle="100ms", speed="100M")]
    plant = write_plant(tmp_path, signals, [rule('"ARC"', "GUN")], networks, watchdog="2s")
    assert main(["export", str(plant.path), "--out", str(tmp_path), "--only", "cdc"]) == 0

    def make(bus):
        return NodeApplication(bus, plant, "main", 1, foreign_mn=True)

    with running(fabric, 1, make) as (cn, until):
        mn = peer.Peer(namespace, tmp_path, "mn", "theirs", "-c", "cdc/main/mnobd.cdc")
        until(lambda: cn.state is State.OPERATIONAL)
        until(lambda: len(cable.payloads(Message.PRES, 1)) > 10)
        assert len(cable.payloads(Message.PREQ, 1)[-1]) == 6
        assert len(cable.payloads(Message.PRES, 1)[-1]) == 48
        mn.says("Node 1 entered state NmtCsOperational")
        assert "ERROR" not in mn.out + mn.err
    check_with_tshark(cable, tmp_path, 1, 1)
