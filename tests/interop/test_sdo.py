"""`permitline sdo` against openPOWERLINK's CN, through a plant's MN."""

import shutil

import pytest

from permitline._cli import main
from permitline._powerlink.wire import MN
from permitline_ps.application import NodeApplication
from permitline_ps.link import LinkServer
from tests.interop.ours import running
from tests.interop.test_their_cn import XDD, start_cn
from tests.support.made_up_mn import KEY
from tests.support.plants import input_row, network, output_row, rule, write_plant

pytestmark = pytest.mark.interop


def test_reads_writes_and_aborts(namespace, tmp_path, capsys):
    if not XDD.exists():
        pytest.skip("its XDD, in ../shared, is absent")
    shutil.copy(XDD, tmp_path / "io.xdd")
    (tmp_path / "key").write_text(KEY.hex())
    signals = [input_row("ARC", MN, 0), output_row("GUN", MN, 0)]
    line = network([1], cycle="150ms", speed="100M", foreign=[{"node": 1, "file": "io.xdd"}])
    plant = write_plant(tmp_path, signals, [rule('"ARC"', "GUN")], [line], watchdog="5s")
    start_cn(namespace, tmp_path)

    def sdo(*words):
        status = main(["sdo", *map(str, words)])
        out, err = capsys.readouterr()
        return status, (out or err).strip()

    with (
        running("software", MN, lambda bus: NodeApplication(bus, plant, "main", MN)) as (mn, until),
        LinkServer(mn, KEY, ("127.0.0.1", 0)) as link,
    ):
        until(lambda: mn.ready)
        way = ("--mn", f"127.0.0.1:{link.address[1]}", "--key", tmp_path / "key")
        way += ("--plant", plant.path)
        assert sdo("read", 1, "0x1008", *way) == (0, "openPOWERLINK device")
        assert sdo("write", 1, "0x1300", 12345, *way)[0] == 0
        assert sdo("read", 1, "0x1300", *way) == (0, "12345 (0x00003039)")
        assert sdo("read", 1, "0x5555", *way) == (
            1,
            "error: SDO abort 0x06020000 (no object) at 0x5555/0",
        )
        assert sdo("write", 1, "0x1000", 1, *way)[0] == 1
