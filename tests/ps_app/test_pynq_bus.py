"""The bus's own logic, over a stand-in for the few PYNQ calls that it makes."""

import asyncio
import sys
import threading
import time
from types import SimpleNamespace

import pytest

from permitline._fabric import registers
from permitline.errors import InputError
from permitline_ps import pynq_bus
from permitline_ps.bus import real_time_ns
from permitline_ps.pynq_bus import PynqBus

FOREVER_NS = 60 * 10**9


class Board:
    def __init__(self, wired):
        self.words = {}
        self.ip_dict = {"permitline_0": {"phys_addr": 0x4000_0000, "addr_range": 1 << 20}}
        self.interrupt_pins = {"permitline_0/irq": {}} if wired else {}
        self.write = self.words.__setitem__
        self.raised = threading.Event()
        self.bitfile_name = None
        self.downloads = 0

    def open(self, name, download):
        assert not download
        self.bitfile_name = name
        return self

    def download(self):
        self.downloads += 1

    def read(self, offset):
        return self.words.get(offset, 0)

    async def wait(self):
        while not self.raised.is_set():
            await asyncio.sleep(0.001)
        self.raised.clear()

    def interrupt(self):
        self.words[registers.IRQ_ENABLE.address] = self.words[registers.IRQ_PENDING.address] = 4
        self.raised.set()


@pytest.fixture(params=["interrupt", "polled"])
def board(request, monkeypatch, tmp_path):
    board = Board(wired=request.param == "interrupt")
    calls = dict.fromkeys(("MMIO", "Interrupt"), lambda *_, **__: board)
    calls.update(Overlay=board.open, PL=board)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pynq_bus, "_LOADED", tmp_path / "loaded")
    (tmp_path / "node.bit").write_bytes(b"one")
    monkeypatch.setitem(sys.modules, "pynq", SimpleNamespace(**calls))
    board.bus = PynqBus("node.bit")
    yield board
    board.bus.close()
    asyncio.set_event_loop(None)


def test_blocks_are_single_words_at_rising_addresses(board):
    board.bus.write_block(0x100, [1, 2, 3])
    assert board.words == {0x100: 1, 0x104: 2, 0x108: 3}
    assert board.bus.read_block(0x104, 3) == [2, 3, 0]


@pytest.mark.parametrize("cause", ["wake", "interrupt"])
@pytest.mark.parametrize("early", [True, False])
def test_a_wait_ends_for_its_cause_whenever_that_comes(board, cause, early):
    bus = board.bus
    bus.wait(1000)
    timer = threading.Timer(0.01, bus.wake if cause == "wake" else board.interrupt)
    timer.start()
    if early:
        timer.join()
    deadline_ns = bus.now_ns() + FOREVER_NS
    bus.wait(FOREVER_NS)
    timer.join()
    assert bus.now_ns() < deadline_ns


def test_the_fabric_is_programmed_only_if_it_has_another_bitstream(board, tmp_path):
    def programs(**options):
        before = board.downloads
        PynqBus("node.bit", **options).close()
        return board.downloads > before

    assert board.downloads == 1
    assert not programs()
    assert programs(download=True)
    (tmp_path / "node.bit").write_bytes(b"two")
    assert not programs(download=False)
    assert [programs(), programs()] == [True, False]
    board.bitfile_name = "base.bit"
    assert programs()
    (tmp_path / "loaded").unlink()
    assert programs()


def test_real_time_follows_a_step_of_the_system_clock(board, monkeypatch):
    monkeypatch.setattr(time, "time_ns", lambda: 12345)
    assert real_time_ns(board.bus) == 12345
    assert real_time_ns(SimpleNamespace(now_ns=lambda: 7)) == 7


def test_a_block_that_is_not_there_is_named(board):
    with pytest.raises(InputError, match=r"node\.bit: the overlay has no block named 'other'"):
        PynqBus("node.bit", ip="other")


def test_a_missing_pynq_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "pynq", None)
    with pytest.raises(InputError, match="PYNQ is needed"):
        PynqBus("node.bit")
