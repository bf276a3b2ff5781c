"""Installed as `pynq`, it gives a `permitline node` process a twin of its plant to itself."""

import asyncio
import sys
from pathlib import Path
from types import SimpleNamespace

PL = SimpleNamespace(bitfile_name=None)


class Overlay:
    def __init__(self, name, download):
        self.bitfile_name = name
        self.ip_dict = {"permitline_0": {"phys_addr": 0, "addr_range": 1 << 20}}
        self.interrupt_pins = {"permitline_0/irq": {}}

    def download(self):
        pass


class Interrupt:
    def __init__(self, _):
        self._raised = asyncio.Event()
        self._waiting = False
        _board.on_idle = self._look

    def _look(self):
        if is_due := self._waiting and _board.irq:
            self._waiting = False
            self._raised.set()
        return is_due

    async def wait(self):
        self._raised.clear()
        self._waiting = True
        await self._raised.wait()


def MMIO(*_):
    return _board.node.bus


def _make_board():
    """What the service under test has imported stays; only the twin comes from the checkout."""
    here = Path(__file__).parent
    sys.path += (here / "pynq.paths").read_text().splitlines()
    from twin_board import TwinBoard

    from permitline_ps import pynq_bus

    service = sys._getframe()
    while service.f_code.co_name != "_serve":
        service = service.f_back
    args, plant = service.f_locals["args"], service.f_locals["plant"]
    board = TwinBoard(plant, args.network, args.node, pause_s=0.002)
    board.lend_time(setattr)
    pynq_bus._LOADED = here / "loaded"
    return board


_board = _make_board()
