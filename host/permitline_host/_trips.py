"""Gathers the events around each trip into a post-mortem."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from permitline._link.messages import Event
from permitline._text import counted
from permitline._units import SECOND

from ._history import PostMortem
from ._state import FirstFault

FORMAT = 1
MAX_EVENTS = 10_000
BEFORE_NS = SECOND
AFTER_NS = 10 * SECOND

_KEPT = 20
_EARLIER_EVENTS = 200
_SMALL = 256
"""A larger one is costly to store with each batch, and waits for the next tick."""
_FAULTS = {"latch": ("fault",), "readback": ("fault",), "node": ("lost", "stopped")}
_FAULTS |= {"link": ("lost",)}
# Of events with one time, causes come first.
_KINDS = ("command", "overflow", "link", "node", "readback", "bypass", "input", "latch", "output")
_RANKS = {kind: rank for rank, kind in enumerate(_KINDS)}

_Placed = tuple[str, Event]


@dataclass
class _Trip:
    key: str
    first: _Placed
    end_ns: int
    events: list[_Placed] = field(default_factory=list)
    dropped: int = 0


class Trips:
    """A trip lasts from a fault until a general reset, or for 10 s."""

    def __init__(self, describe: Callable[[str, Event], FirstFault]) -> None:
        self.recent: deque[PostMortem] = deque(maxlen=_KEPT)
        """Newest first."""
        self._describe = describe
        self._earlier: deque[_Placed] = deque(maxlen=_EARLIER_EVENTS)
        self._trip: _Trip | None = None
        self._unsaved: dict[str, _Trip] = {}

    def add(self, network: str, epoch: str, event: Event) -> None:
        placed, trip = (network, event), self._trip
        is_fault = event.state in _FAULTS.get(event.kind, ())
        if trip and trip.first[1].time_ns - AFTER_NS <= event.time_ns <= trip.end_ns:
            self._unsaved[trip.key] = trip
            if is_fault and _order(placed) < _order(trip.first):
                trip.first = placed
            if len(trip.events) < MAX_EVENTS:
                trip.events.append(placed)
            else:
                trip.dropped += 1
            is_reset = (event.kind, event.state, event.signal) == ("command", "reset", None)
            if is_reset and event.time_ns > trip.first[1].time_ns:
                trip.end_ns = event.time_ns
        elif is_fault:
            since_ns = event.time_ns - BEFORE_NS
            events = [*(each for each in self._earlier if each[1].time_ns >= since_ns), placed]
            key = f"{network}-{epoch}-{event.number}"
            self._trip = self._unsaved[key] = _Trip(key, placed, event.time_ns + AFTER_NS, events)
        self._earlier.append(placed)

    def take(self, *, large: bool) -> list[PostMortem]:
        """Those that have changed."""
        due = [trip for trip in self._unsaved.values() if large or len(trip.events) <= _SMALL]
        records = [self._record(self._unsaved.pop(trip.key)) for trip in due]
        for record in records:
            keys = [each.key for each in self.recent]
            if record.key in keys:
                self.recent[keys.index(record.key)] = record
            else:
                self.recent.appendleft(record)
        return records

    def _record(self, trip: _Trip) -> PostMortem:
        first = self._describe(*trip.first)
        events = sorted(trip.events, key=_order)
        fallen = {
            e.signal for _, e in events if e.state == "inhibit" and e.time_ns >= first.time_ns
        }
        data = {
            "format": FORMAT,
            "first_fault": _fields(trip.first),
            "events": [_fields(each) for each in events],
            "dropped": trip.dropped,
        }
        summary = f"{counted(len(fallen), 'output')} inhibited"
        return PostMortem(first.time_ns, first.name, trip.key, summary, data)


def _order(placed: _Placed) -> tuple[int, int]:
    return placed[1].time_ns, _RANKS.get(placed[1].kind, 0)


def _fields(placed: _Placed) -> dict[str, Any]:
    fields = placed[1]._asdict()
    del fields["number"]
    return {"network": placed[0], **fields}
