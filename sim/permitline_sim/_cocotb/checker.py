"""Fails the test as soon as the node breaks a rule of the wire or of the POWERLINK cycle."""

from permitline._powerlink import frames, wire
from permitline._powerlink.frames import Frame

from .line import Burst, Line


class Checker:
    """For a line to which the node repeats nothing from its other port.

    Frames are checked against what was on the line before them, so the far end may misbehave.
    """

    def __init__(self, line: Line, node: int) -> None:
        self._node = node
        self._last: Burst | None = None
        self._last_own: Frame | None = None
        self._polled: set[int] = set()
        line.listeners.append(self._check)

    def _check(self, burst: Burst) -> None:
        last, self._last = self._last, burst
        if not burst.from_node:
            return
        _require(burst.intact, "has a wrong preamble, padding or FCS", burst)
        _require(len(burst.data) <= wire.MAX_FRAME_BYTES, "is too long", burst)
        _require(burst.frame.source == self._node, "has another node's id", burst)
        if last:
            _require(burst.start - last.end >= wire.GAP_BYTES, "leaves too short a gap", burst)
        if self._node == wire.MN:
            self._check_manager(burst)
        else:
            self._check_controlled(burst, last)
        self._last_own = burst.frame

    def _check_controlled(self, burst: Burst, last: Burst | None) -> None:
        frame = burst.frame
        _require(isinstance(frame, frames.PRes | frames.ASnd), "is not a CN's to send", burst)
        _require(last is not None and not last.from_node, "answers nothing", burst)
        if isinstance(frame, frames.ASnd) and last:
            request = last.frame
            invited = isinstance(request, frames.SoA) and request.target == self._node
            _require(last.intact and invited, "was not invited", burst)

    def _check_manager(self, burst: Burst) -> None:
        frame, before = burst.frame, self._last_own
        if isinstance(frame, frames.SoC):
            self._polled.clear()
            closed = before is None or isinstance(before, frames.SoA | frames.ASnd)
            _require(closed, "starts a cycle before the last one's SoA", burst)
        elif isinstance(frame, frames.PReq | frames.PRes):
            isochronous = isinstance(before, frames.SoC | frames.PReq | frames.PRes)
            _require(isochronous, "is outside the isochronous phase", burst)
            _require(frame.destination not in self._polled, "polls twice in a cycle", burst)
            self._polled.add(frame.destination)
        elif isinstance(frame, frames.ASnd):
            invited = isinstance(before, frames.SoA) and before.target == wire.MN
            _require(invited, "was not invited", burst)


def cycles(line: Line) -> list[list[Burst]]:
    """The line's carriers from each SoC to the next; the cycle still running is left out."""
    found: list[list[Burst]] = []
    for burst in line.log:
        if burst.intact and isinstance(burst.frame, frames.SoC):
            found.append([])
        if found:
            found[-1].append(burst)
    return found[:-1]


def _require(condition: bool, complaint: str, burst: Burst) -> None:
    if not condition:
        raise AssertionError(f"the node's frame at {burst.start} {complaint}: {burst.data.hex()}")
