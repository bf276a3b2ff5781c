"""Which data of other nodes to believe, and when a node is lost."""

from __future__ import annotations

from permitline._fabric import registers as reg
from permitline._fabric import tables
from permitline._powerlink import wire

from .._waiting import NEVER
from .file import RegisterFile
from .rules import Settings, View

_OTHERS = (1 << tables.SOURCES) - 2
_SEQUENCES = 1 << 8 * wire.RECORD_SEQUENCE.size
_LEFTOVER = 1 << wire.LEFTOVER_BIT


class Freshness:
    """A bit for each of those that were heard lately."""

    def __init__(self) -> None:
        self.fresh = 0
        self._ends_ns: dict[int, int] = {}

    @property
    def due_ns(self) -> int:
        return min(self._ends_ns.values(), default=NEVER)

    def hear(self, number: int, now_ns: int, settings: Settings) -> bool:
        """Returns whether it was not fresh before."""
        lasts_ns = tables.LOSS_TICKS * settings.limits.age_period * tables.CLOCK_NS
        self._ends_ns[number] = now_ns + lasts_ns
        before, self.fresh = self.fresh, self.fresh | 1 << number
        return before != self.fresh

    def age(self, now_ns: int) -> None:
        self._ends_ns = {n: end_ns for n, end_ns in self._ends_ns.items() if end_ns > now_ns}
        self.fresh = sum(1 << number for number in self._ends_ns)


class Sources:
    """A record needs this network's identity, and a sequence number 1 or 2 past the last.

    Any other leaves the source to fall silent; from then on a record has only to follow the one
    heard before it. Silence is latched as loss, until a reset finds the source heard again.
    """

    def __init__(self, file: RegisterFile) -> None:
        self.heard = Freshness()
        self._file = file
        self._sequences = [0] * tables.SOURCES
        self._states: dict[int, tuple[int, int]] = {}
        """The faults and the mode byte of each source whose last record still counts."""
        self._watched = [(0, 0)] * tables.SOURCES
        file[reg.SILENT] = file[reg.LOST] = _OTHERS
        file.on_write(self._show, reg.WATCH)

    def hear(self, slot: int, frame: bytes, settings: Settings) -> bool:
        """Returns whether the lanes may see anything new."""
        file, mode = self._file, wire.RECORD_MODE.get(frame)
        is_ours = wire.RECORD_IDENTITY.get(frame) == settings.limits.identity
        if not is_ours or mode & ~_LEFTOVER >= tables.MODES:
            file.count("record_identity")
            return False
        sequence = wire.RECORD_SEQUENCE.get(frame)
        if (sequence - self._sequences[slot]) % _SEQUENCES not in (1, 2):
            if self.heard.fresh >> slot & 1:
                file.count("record_sequence")
            else:
                self._sequences[slot] = sequence
            return False
        self._sequences[slot] = sequence
        before, state = self._states.get(slot), (wire.RECORD_FAULTS.get(frame), mode)
        self._states[slot] = state
        self.note(slot, state[0])
        return self.heard.hear(slot, file.now_ns, settings) or state != before

    def update(self) -> None:
        self._file[reg.SILENT] = ~self.heard.fresh & _OTHERS
        self._file[reg.LOST] |= self._file[reg.SILENT]

    def reset(self) -> None:
        silent = self._file[reg.LOST] = self._file[reg.SILENT]
        self._states = {n: state for n, state in self._states.items() if not silent >> n & 1}

    def view(self, slot: int, mode: int) -> View:
        faults, its_mode = self._states.get(slot, (0, None))
        in_step = bool(self._file[reg.SILENT] >> slot & 1) or its_mode == mode
        return View(faults, bool(self._file[reg.LOST] >> slot & 1), in_step)

    def note(self, slot: int, faults: int) -> None:
        """For the application's own rules, which must miss no fault between two looks."""
        before, seen = self._watched[slot]
        self._watched[slot] = (faults, seen | faults)
        if faults != before:
            self._file.interrupt("watch")

    def _show(self, slot: int) -> None:
        self._file[reg.WATCH_FAULTS], self._file[reg.WATCH_SEEN] = self._watched[slot]
        self._watched[slot] = (self._watched[slot][0], 0)


class Gateway:
    """Bytes of foreign nodes, which stand in for pins."""

    def __init__(self) -> None:
        self.heard = Freshness()
        self._bytes = bytearray(tables.INPUT_LANES)

    def hear(self, frame: bytes, now_ns: int, settings: Settings) -> bool:
        """Takes a sound PRes with RD. Returns whether a level may have changed."""
        if wire.STATE.get(frame) != wire.State.OPERATIONAL:
            return False
        changed = False
        for number, lane in settings.input_lanes:
            end = wire.PAYLOAD_OFFSET + wire.SIZE.get(frame)
            if lane.node == wire.SOURCE.get(frame) and lane.offset < end:
                changed |= self.heard.hear(number, now_ns, settings)
                changed |= self._bytes[number] != frame[lane.offset]
                self._bytes[number] = frame[lane.offset]
        return changed

    def levels(self, pins: int, settings: Settings) -> int:
        for number, _ in settings.input_lanes:
            first, fresh = tables.FIRST_LANE_INPUT + 8 * number, tables.FIRST_FRESH_INPUT + number
            pins &= ~(0xFF << first | 1 << fresh)
            pins |= self._bytes[number] << first | (self.heard.fresh >> number & 1) << fresh
        return pins
