"""One node of the twin as a board: a `PynqBus` reaches it, and lives by its simulated time."""

import asyncio
import selectors
import time
from types import SimpleNamespace

from permitline_ps import pynq_bus
from permitline_ps.application import NodeApplication
from permitline_sim.twin import Twin

_STEP_NS = 4000


class TwinBoard:
    """The other nodes run their own applications. `on_idle` is called while this one waits."""

    def __init__(self, plant, network, node, pause_s=0):
        def application(bus, plant, *place):
            is_board = place == (network, node)
            return SimpleNamespace(run=int) if is_board else NodeApplication(bus, plant, *place)

        self.twin = Twin(plant, threads=1, application=application)
        self.node = self.twin.node(network, node)
        self.on_idle = lambda: False
        """Returns whether it has given the event loop something to do."""
        self._pause_s = pause_s

    @property
    def irq(self):
        return bool(self.twin._harness.irq(self.node._index))

    def lend_time(self, set_attribute):
        clock = SimpleNamespace(monotonic_ns=lambda: self.twin.now_ns, time_ns=time.time_ns)
        set_attribute(pynq_bus, "time", clock)
        set_attribute(asyncio, "new_event_loop", self._loop)

    def _loop(self):
        board = self

        class Selector(selectors.DefaultSelector):
            def select(self, timeout=None):
                if timeout != 0 and not board.on_idle():
                    board.twin.run(min(_STEP_NS, 1 + round((timeout or 1) * 1e9)))
                    return super().select(board._pause_s)
                return super().select(0)

        class Loop(asyncio.SelectorEventLoop):
            def time(self):
                return board.twin.now_ns / 1e9

        return Loop(Selector())
