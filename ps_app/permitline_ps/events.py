"""What has happened on a network, as its MN has collected it. See docs/post-mortem.md."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice

from permitline.commands import Command, Reset

__all__ = ["ActiveBypass", "Event", "EventLog", "first_faults", "in_order"]

CAPACITY = 65_536

_FAULTS = {
    ("latch", "fault"),
    ("readback", "fault"),
    ("node", "lost"),
    ("node", "stopped"),
    ("link", "lost"),
}
# Of events with one time, causes come first.
_KINDS = ("command", "overflow", "link", "node", "readback", "bypass", "input", "latch", "output")
_RANKS = {kind: rank for rank, kind in enumerate(_KINDS)}


@dataclass(frozen=True, slots=True)
class Event:
    """Something took a new `state` at `time_ns`, in network time."""

    time_ns: int
    kind: str
    node: int
    signal: str | None
    state: str
    exact: bool = False
    """The fabric stamped it. Otherwise the time is when it was noticed, or an estimate."""
    text: str = ""
    command: Command | None = None
    number: int = 0
    """Its place in the log, from 1."""

    @property
    def is_fault(self) -> bool:
        """Whether it can be the cause of a trip, and so a first fault."""
        return (self.kind, self.state) in _FAULTS


@dataclass(frozen=True)
class ActiveBypass:
    """An operator's bypass. `user` and `reason` are empty if an earlier MN application set it."""

    signal: str
    left_ns: int
    user: str
    reason: str


def in_order(events: Iterable[Event]) -> list[Event]:
    """By time. A latch comes after its input's edge, which has the same time."""
    return sorted(events, key=_key)


def first_faults(events: Iterable[Event]) -> list[Event]:
    """The earliest fault, and the earliest after each general reset."""
    found, armed = [], True
    for event in in_order(events):
        if armed and event.is_fault:
            found.append(event)
        armed = _is_general_reset(event) or (armed and not event.is_fault)
    return found


def _key(event: Event) -> tuple[int, int]:
    return event.time_ns, _RANKS[event.kind]


def _is_general_reset(event: Event) -> bool:
    return isinstance(event.command, Reset) and event.command.signal is None


class EventLog:
    """The last 65,536 events, numbered as they arrive. Any thread may read it."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._events: deque[Event] = deque(maxlen=CAPACITY)
        self._count = 0
        self._latest: dict[tuple[str, int, str | None], Event] = {}
        self._first_fault: Event | None = None
        self._reset_ns = 0

    @property
    def first_fault(self) -> Event | None:
        """The earliest fault since the last general reset. An earlier one may be on its way."""
        return self._first_fault

    def read(self, after: int = 0, timeout_s: float = 0) -> list[Event]:
        """The events whose `number` is above `after`, waiting up to `timeout_s` for one.

        A gap in the numbers means that the log has dropped events that were not read in time.
        """
        with self._changed:
            self._changed.wait_for(lambda: self._count > after, timeout_s)
            return list(islice(reversed(self._events), max(0, self._count - after)))[::-1]

    def latest(self) -> list[Event]:
        """The last event of each kind for each signal and node: the present state, by number."""
        with self._changed:
            return sorted(self._latest.values(), key=lambda event: event.number)

    def _await(self, after: int, timeout_s: float) -> int:
        """The last event's number, once it is above `after` or the time is up."""
        with self._changed:
            self._changed.wait_for(lambda: self._count > after, timeout_s)
            return self._count

    def _append(self, events: Iterable[Event]) -> None:
        with self._changed:
            for each in events:
                self._count += 1
                event = replace(each, number=self._count)
                self._events.append(event)
                self._latest[event.kind, event.node, event.signal] = event
                first = self._first_fault
                if _is_general_reset(event):
                    self._first_fault, self._reset_ns = None, event.time_ns
                elif event.is_fault and event.time_ns >= self._reset_ns:
                    self._first_fault = min(first, event, key=_key) if first else event
            self._changed.notify_all()
