"""When an input is faulted at its own node: pin, filter, bypass and latch."""

from __future__ import annotations

from math import inf

from permitline._fabric import tables
from permitline._hops import SLOW
from permitline.plant import Input

from .history import History
from .nodes import Nodes
from .spans import FALSE, Maybe, Spans, at_least

_SAMPLING_NS = 2 * tables.CLOCK_NS
"""A level that lasts less than this may fall between two clocks."""
_PIPELINE_NS = 100
"""By which a pin's change, on its way in, can be overtaken by a command."""
_BYPASS_STEP_NS = tables.BYPASS_UNIT_CLOCKS * tables.CLOCK_NS


def filter_ns(signal: Input) -> int:
    """The filter as it is built, and as the stated bounds include it: never above the plant's."""
    return tables.filter_period(signal.filter_ns) * tables.FILTER_TICKS * tables.CLOCK_NS


class InputState:
    """`faulted` is after bypass and latch. `in_mode` is the same had the mode never changed."""

    def __init__(self, history: History, nodes: Nodes, signal: Input) -> None:
        self.signal = signal
        self._history = history
        self._nodes = nodes
        modes = nodes.modes(signal.node)
        by_mode = at_least(1, [modes[mode] for mode in signal.bypass_in])
        spared = _guarded(self._operator_bypass())
        self._unspared = self._live() & ~spared
        self.faulted = self._unspared & ~_guarded(by_mode)
        if signal.manual:
            self.faulted = nodes.latched(self.faulted, signal.node, signal.name)

    def in_mode(self, mode: str) -> Maybe:
        active = FALSE if mode in self.signal.bypass_in else self._unspared
        return self.faulted | active if self.signal.manual else active

    def _live(self) -> Maybe:
        signal, nodes = self.signal, self._nodes
        pin, built_ns = self._history.low(signal.name), filter_ns(signal)
        outlasts_ns = signal.filter_ns * SLOW + _SAMPLING_NS
        least_ns = built_ns * (tables.FILTER_TICKS - 1) / tables.FILTER_TICKS / SLOW - _SAMPLING_NS
        sure = Spans((start + built_ns, end) for start, end in pin if end - start >= outlasts_ns)
        bridged = pin.longer(_SAMPLING_NS)
        may = Spans((start + max(0, least_ns), end) for start, end in bridged)
        early = (bridged & nodes.unsteady[signal.node]).through(bridged)
        # A node that has just begun to watch has yet to run its filter.
        return Maybe(sure - nodes.blind[signal.node].longer(built_ns), may | early)

    def _operator_bypass(self) -> Maybe:
        signal, nodes = self.signal, self._nodes
        given = [
            each
            for each in nodes.deliveries(signal.node)
            if each.step.signal == signal.name and each.step.action in ("bypass", "unbypass")
        ]
        place = (signal.network, (signal.node,))
        harm = [step for step in self._history.steps if (step.network, step.nodes) == place]
        wipes_ns = [s.time_ns for s in harm if s.action in ("power-off", "reset-fabric")]
        upsets_ns = [s.time_ns for s in harm if (s.memory, s.row) == ("bypass", signal.channel)]
        sure, may = [], []
        for index, each in enumerate(given):
            if duration_ns := each.step.duration_ns:
                later = given[index + 1 :]
                ends_ns = [each.end_ns + duration_ns * SLOW + 4 * _BYPASS_STEP_NS]
                ends_ns += [other.end_ns for other in later if other.certain]
                ends_ns += [time_ns + _PIPELINE_NS for time_ns in wipes_ns if time_ns > each.end_ns]
                may.append((each.start_ns, min(ends_ns)))
                ends_ns = [each.start_ns + duration_ns / SLOW - _BYPASS_STEP_NS]
                ends_ns += [other.start_ns for other in later]
                ends_ns += [time_ns for time_ns in wipes_ns + upsets_ns if time_ns >= each.start_ns]
                sure.append((each.end_ns if each.certain else inf, min(ends_ns)))
        return Maybe(Spans(sure), Spans(may))


def _guarded(bypassed: Maybe) -> Maybe:
    """A bypass acts on the pin as it was a few clocks before."""
    return Maybe(
        Spans((start, end - _PIPELINE_NS) for start, end in bypassed.sure),
        Spans((start - _PIPELINE_NS, end) for start, end in bypassed.may),
    )
