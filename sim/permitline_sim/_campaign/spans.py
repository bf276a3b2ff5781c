"""Sets of times, and conditions that are true, false or open at each time."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import inf

Span = tuple[float, float]
Delay = Callable[[float], float]
"""How long a change at that time may take."""


class Spans:
    """Times from each start up to, but without, its end."""

    def __init__(self, spans: Iterable[Span] = ()) -> None:
        self._spans: list[Span] = []
        for start, end in sorted(span for span in spans if span[0] < span[1]):
            if self._spans and start <= self._spans[-1][1]:
                self._spans[-1] = (self._spans[-1][0], max(end, self._spans[-1][1]))
            else:
                self._spans.append((start, end))

    def __iter__(self) -> Iterator[Span]:
        return iter(self._spans)

    def __bool__(self) -> bool:
        return bool(self._spans)

    def __repr__(self) -> str:
        return f"Spans({self._spans})"

    def __or__(self, other: Spans) -> Spans:
        return Spans([*self, *other])

    def __invert__(self) -> Spans:
        edges = [-inf, *(edge for span in self for edge in span), inf]
        return Spans(zip(edges[::2], edges[1::2], strict=True))

    def __and__(self, other: Spans) -> Spans:
        return ~(~self | ~other)

    def __sub__(self, other: Spans) -> Spans:
        return ~(~self | other)

    def __contains__(self, time: float) -> bool:
        return self.around(time) is not None

    def around(self, time: float) -> Span | None:
        index = bisect_right(self._spans, (time, inf)) - 1
        return self._spans[index] if index >= 0 and time < self._spans[index][1] else None

    def covers(self, start: float, end: float) -> bool:
        span = self.around(start)
        return span is not None and end <= span[1]

    def meets(self, start: float, end: float) -> bool:
        index = bisect_right(self._spans, (end, inf)) - 1
        return index >= 0 and start < self._spans[index][1]

    def longer(self, time: float) -> Spans:
        return Spans((start, end + time) for start, end in self)

    def through(self, other: Spans) -> Spans:
        """A span that ends within one of `other` goes on to the end of that."""
        return Spans((start, (other.around(end) or (0, end))[1]) for start, end in self)

    @property
    def length(self) -> float:
        return sum(end - start for start, end in self)


NEVER = Spans()
ALWAYS = ~NEVER


@dataclass(frozen=True)
class Maybe:
    """A condition that holds during `sure`, and does not outside `may`."""

    sure: Spans = NEVER
    may: Spans = NEVER

    def __invert__(self) -> Maybe:
        return Maybe(~self.may, ~self.sure)

    def __or__(self, other: Maybe) -> Maybe:
        return Maybe(self.sure | other.sure, self.may | other.may)

    def __and__(self, other: Maybe) -> Maybe:
        return Maybe(self.sure & other.sure, self.may & other.may)

    def seen(self, rise: Delay, fall: Delay) -> Maybe:
        """As someone has it who learns of each change at once, or as late as this."""
        return Maybe(
            Spans((start + rise(start), end) for start, end in self.sure),
            Spans((start, end + fall(end)) for start, end in self.may),
        )

    def within(self, time: float) -> Maybe:
        return self.seen(lambda _: time, lambda _: time)

    def kept(self, frozen: Spans) -> Maybe:
        """As someone has it who may learn nothing during `frozen`."""
        return Maybe(~(~self.sure).through(frozen), self.may.through(frozen))


FALSE = Maybe()
TRUE = Maybe(ALWAYS, ALWAYS)


def at_least(k: int, conditions: Sequence[Maybe]) -> Maybe:
    def count(sets: Iterable[Spans]) -> Spans:
        edges = sorted(
            edge for spans in sets for start, end in spans for edge in ((start, 1), (end, -1))
        )
        found, total = [], 0
        for (time, step), (later, _) in pairwise(edges):
            total += step
            if total >= k:
                found.append((time, later))
        return Spans(found)

    return Maybe(count(each.sure for each in conditions), count(each.may for each in conditions))


def latch(cause: Maybe, possible: Spans, certain: Iterable[Span]) -> Maybe:
    """Set by `cause`, and cleared by a reset that finds the cause gone.

    A reset may come at any time in `possible`, and one does come in each span of `certain`.
    """
    cleared = sorted(span for span in certain if not cause.may.meets(*span))
    sure = [
        (start, next((max(end, t0) for t0, t1 in possible if t1 > end), inf))
        for start, end in cause.sure
    ]
    may = [
        (start, min((t1 for t0, t1 in cleared if t0 >= end), default=inf))
        for start, end in cause.may
    ]
    return Maybe(Spans(sure), Spans(may))
