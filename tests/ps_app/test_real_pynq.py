"""`permitline node` over PYNQ's own Overlay, MMIO and Interrupt, with the twin as its Device."""

import asyncio
import os
import shutil
import signal
import struct
from pathlib import Path

import pytest

from permitline._cli import main
from permitline._response import responses
from permitline.commands import Reset
from permitline_ps import pynq_bus
from permitline_ps.application import NodeApplication
from tests.ps_app.service.processes import small_plant
from tests.support.twin_board import TwinBoard

pytestmark = pytest.mark.pynq

NODE_BASE, INTC_BASE, RAW_IRQ = 0x4000_0000, 0x4180_0000, 61
PENDING, ENABLE, ACKNOWLEDGE, SET_ENABLE, CLEAR_ENABLE, MASTER = 0x04, 0x08, 0x0C, 0x10, 0x14, 0x1C
LIMIT_NS = 8_000_000


class InterruptPath:
    """An AXI INTC with one level input, and the UIO device of its output."""

    def __init__(self, board):
        self.delivered = 0
        self._board = board
        self._status = self._enabled = self._master = 0
        self._waiting = []

    def read(self, offset):
        assert offset == PENDING
        self._status |= self._board.irq
        return self._status & self._enabled

    def write(self, offset, value):
        if offset == ACKNOWLEDGE:
            self._status &= ~value
        elif offset == MASTER:
            self._master = value
        else:
            enabled = self._enabled
            choices = {ENABLE: value, SET_ENABLE: enabled | value, CLEAR_ENABLE: enabled & ~value}
            self._enabled = choices[offset]

    def add_event(self, event, _):
        self._waiting.append(event)

    def forget_process(self):
        self._waiting.clear()

    def deliver(self):
        if not (self._master == 3 and self._waiting and self.read(PENDING)):
            return False
        events, self._waiting = self._waiting, []
        for event in events:
            event.set()
        self.delivered += 1
        return True


def twin_device(board, path, downloads):
    import pynq
    from pynq.metadata.runtime_metadata_parser import RuntimeMetadataParser
    from pynqmetadata.frontends import Metadata

    class TwinDevice(pynq.Device):
        def __init__(self):
            super().__init__("twin")
            self.capabilities = {"REGISTER_RW": True}
            # On a board, PYNQ keeps these for the next process in a file.
            self.bitfile_name, self.timestamp = downloads[-1] if downloads else (None, "")

        def get_bitfile_metadata(self, name):
            parser = RuntimeMetadataParser(Metadata(input=str(Path(name).with_suffix(".hwh"))))
            parser.clock_dict = {}
            return parser

        def download(self, bitstream, parser):
            board.node.power_off()
            board.node.power_on()
            self.post_download(bitstream, parser)
            downloads.append((bitstream.bitfile_name, bitstream.timestamp))

        def read_registers(self, address, length):
            assert length == 4
            if address >= INTC_BASE:
                return struct.pack("<I", path.read(address - INTC_BASE))
            return struct.pack("<I", board.node.bus.read(address - NODE_BASE))

        def write_registers(self, address, data):
            (word,) = struct.unpack("<I", data)
            if address >= INTC_BASE:
                path.write(address - INTC_BASE, word)
            else:
                board.node.bus.write(address - NODE_BASE, word)

    return TwinDevice()


class Crash(BaseException):
    pass


@pytest.mark.parametrize("node", [240, 1])
def test_a_node_boots_is_taken_over_trips_and_stops(tmp_path, monkeypatch, capfd, node):
    import pynq
    from pynq.interrupt import _InterruptController

    plant = small_plant(tmp_path)
    shutil.copy(Path(__file__).with_name("zynq.hwh"), tmp_path / "permitline.hwh")
    board = TwinBoard(plant, "main", node)
    twin, path, downloads, changes = board.twin, InterruptPath(board), [], []
    twin.watch(changes.append)
    board.lend_time(monkeypatch.setattr)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pynq_bus, "_LOADED", tmp_path / "loaded")
    monkeypatch.setitem(_InterruptController._uio_devices, RAW_IRQ, path)
    served, run = [], NodeApplication.run

    def note_and_run(application):
        if application._node.id == node:
            served.append(application)
        run(application)

    monkeypatch.setattr(NodeApplication, "run", note_and_run)

    def mn():
        return served[-1] if node == 240 else twin.node("main", 240).application

    def outputs():
        return {twin.state("GUN"), twin.state("RF")}

    def serve(story):
        """The story goes on whenever the service waits, and what it last yielded holds."""
        awaited = [lambda: True]

        def on_idle():
            assert twin.now_ns < LIMIT_NS or awaited == [bool], awaited[0].__code__
            if awaited[0]():
                awaited[0] = next(story, bool)
            return path.deliver()

        board.on_idle = on_idle
        _InterruptController._controllers.clear()
        path.forget_process()
        pynq.Device.active_device = twin_device(board, path, downloads)
        options = f"--node {node} --bitstream permitline.bit --state state"
        return main(["node", "plant.toml", *options.split()])

    def boot_and_crash():
        yield lambda: mn().ready
        assert outputs() == {"inhibit"}
        mn().submit(Reset())
        yield lambda: outputs() == {"permit"}
        changes.clear()
        raise Crash

    def trip_and_stop():
        yield lambda: mn().ready and served[-1].ready and mn()._knows(1)
        assert not changes
        twin.fault("A")
        yield lambda: outputs() == {"inhibit"} and mn().events.first_fault
        assert mn().events.first_fault.signal == "A"
        times_ns = {change.signal: change.time_ns for change in changes}
        bound_ns = responses(plant).response_ns("A", "GUN")
        assert 0 < times_ns["GUN"] - times_ns["A"] <= bound_ns
        twin.clear("A")
        cleared_ns = twin.now_ns
        yield lambda: twin.now_ns > cleared_ns + 50_000
        mn().submit(Reset())
        yield lambda: outputs() == {"permit"}
        os.kill(os.getpid(), signal.SIGTERM)

    with twin:
        with pytest.raises(Crash):
            serve(boot_and_crash())
        assert serve(trip_and_stop()) == 0
        twin.run(100_000)
        assert outputs() == {"inhibit"}
    asyncio.set_event_loop(None)
    log = capfd.readouterr().err
    assert len(downloads) == 1 and "took over the running fabric" in log
    assert path.delivered > 10 and "polled" not in log
