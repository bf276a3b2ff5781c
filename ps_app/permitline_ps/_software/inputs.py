"""From pin levels to this node's faults: filter, bypass and latch."""

from __future__ import annotations

from collections.abc import Iterator

from permitline._fabric import registers as reg
from permitline._fabric.tables import BYPASS_BITS, BYPASS_UNIT_CLOCKS, CLOCK_NS

from .._waiting import NEVER
from .file import RegisterFile
from .rules import ALL_INPUTS, Settings

_UNIT_NS = BYPASS_UNIT_CLOCKS * CLOCK_NS


def bits(value: int) -> Iterator[int]:
    while value:
        lowest = value & -value
        yield lowest.bit_length() - 1
        value ^= lowest


class Inputs:
    """A fault stays until two PRes have carried it, and a manual one until a reset as well."""

    def __init__(self, file: RegisterFile) -> None:
        self.live = self.faults = 0
        self.mode = 0
        self.leftover = False
        """`faults` still holds one that only the mode before this one counted."""
        self.due_ns = NEVER
        self._file = file
        self._mode_bypass = ALL_INPUTS
        self._filter_ends_ns: dict[int, int] = {}
        self._bypass_ends_ns: dict[int, int] = {}
        self._active = self._latched = self._unsent = self._sent_once = 0
        file.on_window_read(reg.BYPASS_LEFT, self._bypass_left)

    def set_mode(self, mode: int, bypassed: int) -> None:
        self.leftover |= mode != self.mode
        self.mode, self._mode_bypass = mode, bypassed

    def bypass(self, channel: int) -> None:
        self._bypass_ends_ns[channel] = self._file.now_ns + self._file[reg.BYPASS_TIME] * _UNIT_NS

    def reset(self, inputs: int) -> None:
        self._latched &= ~inputs

    def sent(self) -> bool:
        """A PRes has taken the faults. Returns whether that may have ended one."""
        before = (self._unsent, self._sent_once)
        self._unsent, self._sent_once = self._active, self._unsent
        return before != (self._unsent, self._sent_once)

    def update(self, unhealthy: int, settings: Settings) -> None:
        file, now_ns = self._file, self._file.now_ns
        self.live = unhealthy
        self._filter_ends_ns = {
            channel: self._filter_ends_ns.get(channel, now_ns + time_ns)
            for inputs, time_ns in settings.filters
            for channel in bits(inputs & unhealthy)
        }
        filtering = {c: end_ns for c, end_ns in self._filter_ends_ns.items() if end_ns > now_ns}
        self.live &= ~sum(1 << channel for channel in filtering)
        ends_ns = {c: end_ns for c, end_ns in self._bypass_ends_ns.items() if end_ns > now_ns}
        self._bypass_ends_ns = ends_ns
        self.due_ns = min((NEVER, *filtering.values(), *ends_ns.values()))

        bypassed = sum(1 << channel for channel in ends_ns) & settings.bypassable
        self._active = self.live & ~(bypassed | self._mode_bypass)
        self._latched = (self._latched | self._active) & settings.manual
        self._unsent |= self._active
        self.faults = self._latched | self._unsent | self._sent_once
        self.leftover &= bool(self.faults & ~self._latched & self._mode_bypass)
        file[reg.LIVE], file[reg.LATCHED], file[reg.BYPASSED] = self.live, self.faults, bypassed

    def _bypass_left(self, channel: int) -> int:
        left_ns = self._bypass_ends_ns.get(channel, 0) - self._file.now_ns
        return max(left_ns, 0) // _UNIT_NS >> BYPASS_BITS - 32
