"""For one output, when it must inhibit, when it may, and when it must not rise.

Each input counts as open from its change until its stated bound has passed, and rules are evaluated
in three values. So the envelope allows every order in which changes can arrive, and nothing else.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from permitline._response import responses
from permitline._rules import Expression, Faulted, InMode, Not
from permitline.plant import Output, Plant, Rule

from .._startup import RELEASE_CYCLES
from .inputs import InputState, filter_ns
from .nodes import Nodes
from .spans import ALWAYS, FALSE, NEVER, TRUE, Delay, Maybe, Span, Spans, at_least

ARM_CYCLES = 4
"""A rule on the ARM has no stated bound. This is what the twin's ARM is allowed for a trip."""

_MODE_CYCLES = 1
"""A pass over the rules is shorter than a cycle."""


@dataclass(frozen=True)
class Deadline:
    """The output must be at inhibit at some time in this span."""

    start_ns: float
    end_ns: float
    cause: str
    kinds: tuple[str, ...]


def evaluate(
    expression: Expression, inputs: Callable[[str], Maybe], modes: Mapping[str, Maybe]
) -> Maybe:
    if isinstance(expression, Faulted):
        return inputs(expression.name)
    if isinstance(expression, InMode):
        others = [modes[mode] for mode in modes if mode not in expression.names]
        return Maybe(
            ~at_least(1, others).may, at_least(1, [modes[m] for m in expression.names]).may
        )
    if isinstance(expression, Not):
        return ~evaluate(expression.operand, inputs, modes)
    return at_least(expression.k, [evaluate(each, inputs, modes) for each in expression.operands])


class Envelope:
    def __init__(
        self, plant: Plant, output: Output, nodes: Nodes, inputs: Mapping[str, InputState]
    ) -> None:
        self._plant = plant
        self._output = output
        self._nodes = nodes
        self._rules = plant.rules_of(output.name)
        self._inputs = {name: inputs[name] for rule in self._rules for name in sorted(rule.inputs)}
        self._modes = nodes.modes(output.node)
        self._sources = sorted({each.signal.node for each in self._inputs.values()} - {output.node})
        self._release_ns = RELEASE_CYCLES * nodes.cycle_ns
        self._halted = nodes.halted[output.node]
        everywhere = [self._modes, *map(nodes.modes, self._sources)]
        self._in_force = {
            mode: at_least(1, [each[mode] for each in everywhere]).may for mode in plant.modes
        }
        self._changing = at_least(2, [Maybe(NEVER, may) for may in self._in_force.values()]).may

        stops = nodes.stopped(output.node)
        for source in self._sources:
            stops |= nodes.lost(source, output.node) & self._relies(source)
        self.must_inhibit = stops.sure
        self.may_trip = stops.may.longer(self._release_ns)
        for rule in self._rules:
            self.must_inhibit |= self._holds(rule, inhibits=True).sure
            self.may_trip |= self._holds(rule, inhibits=False).may
        # While the nodes change mode one by one, an output that has tripped is kept so.
        self.may_inhibit = self.may_trip.through(self._settling(self._changing))
        self.no_rise = self._in_every_mode()

    def deadlines(self) -> Iterator[Deadline]:
        """One for each fault that must trip the output, however soon it has gone again."""
        nodes, node = self._nodes, self._output.node
        for cause_ns, (bound_ns, _) in nodes.stops[node]:
            yield Deadline(cause_ns, bound_ns, "its node had to stop", ("stop",))
        for source in self._sources:
            for cause_ns, (bound_ns, _) in nodes.losses(source, node):
                if self._relies(source).sure.covers(cause_ns, bound_ns):
                    yield Deadline(cause_ns, bound_ns, f"node {source} was lost", ("loss",))
        for name, state in self._inputs.items():
            for rule in (rule for rule in self._rules if name in rule.inputs):
                decides = self._holds(rule, inhibits=True, forced=name).sure - self._frozen(state)
                decides -= self._halted if rule.engine == "ps" else NEVER
                delay = self._delay(state, rule, faulting=True, inhibits=True)
                for span in state.faulted.sure:
                    if decides.covers(span[0], end_ns := span[0] + delay(span[0])):
                        kinds = tuple(self._kinds(state, rule, (span[0], end_ns)))
                        yield Deadline(span[0], end_ns, f"{name} was faulted", kinds)

    def _kinds(self, state: InputState, rule: Rule, span: Span) -> Iterator[str]:
        yield "arm" if rule.engine == "ps" else "fault"
        remote = state.signal.node != self._output.node
        harmed = remote and self._nodes.harmed.meets(*span)
        if harmed:
            yield "fault, frame lost"
        if not state.signal.manual and span[0] + self._nodes.cycle_ns not in state.faulted.sure:
            yield "pulse, frame lost" if harmed else "pulse"

    def _relies(self, source: int) -> Maybe:
        signals = [each.signal for each in self._inputs.values() if each.signal.node == source]
        modes = frozenset(m for m in self._modes if any(m not in s.bypass_in for s in signals))
        relies = evaluate(InMode(modes), lambda _: FALSE, self._modes)
        return relies.within(_MODE_CYCLES * self._nodes.cycle_ns)

    def _delay(self, state: InputState, rule: Rule, *, faulting: bool, inhibits: bool) -> Delay:
        """From a change of the input at its node to the output's pin."""
        nodes, signal, sink = self._nodes, state.signal, self._output.node
        effects = responses(self._plant).effects(signal.name, faulting=faulting)
        bound = effects.get((self._output.name, inhibits))
        if bound and bound.ns() and rule.engine != "ps":
            skip_ns = filter_ns(signal) * faulting
            plain_ns, harmed_ns = bound.no_loss_ns - skip_ns, bound.one_loss_ns - skip_ns
        else:
            plain_ns = harmed_ns = self._arm_ns(faulting and inhibits)
        remote = signal.node != sink
        # With several frames lost, either the news gets through or its source counts as lost.
        worst_ns: float = self._release_ns
        if faulting and inhibits:
            worst_ns = max(harmed_ns, nodes.loss_ns(signal.node, sink) if remote else 0)
        out = nodes.out[signal.node] | nodes.out[sink]

        def delay(time_ns: float) -> float:
            if out.meets(time_ns, time_ns + harmed_ns):
                return worst_ns
            return harmed_ns if nodes.harmed.meets(time_ns, time_ns + harmed_ns) else plain_ns

        return delay

    def _arm_ns(self, trips: bool) -> float:
        return ARM_CYCLES * self._nodes.cycle_ns if trips else self._release_ns

    def _unheard(self, state: InputState) -> Spans:
        source, sink = state.signal.node, self._output.node
        return NEVER if source == sink else self._nodes.out[source] | self._nodes.out[sink]

    def _frozen(self, state: InputState) -> Spans:
        """The loss of its source need not inhibit, so the last bits heard count, or none."""
        bypassed = at_least(1, [self._modes[mode] for mode in state.signal.bypass_in])
        return self._unheard(state) & bypassed.may.longer(self._release_ns)

    def _seen(self, state: InputState, faulted: Maybe, rule: Rule, inhibits: bool) -> Maybe:
        rise, fall = (
            self._delay(state, rule, faulting=f, inhibits=inhibits) for f in (True, False)
        )
        seen = faulted.seen(rise, fall)
        frozen = self._frozen(state)
        seen = Maybe(seen.sure - frozen, seen.may.through(frozen))
        return seen.kept(self._halted.longer(self._release_ns)) if rule.engine == "ps" else seen

    def _settling(self, changing: Spans) -> Spans:
        """The ARM looks for a source's new mode ever more rarely: at a tenth of the time so far."""
        arm = any(rule.engine == "ps" for rule in self._rules)
        spans = Spans((t0, t1 + arm * (t1 - t0) / 8 + self._release_ns) for t0, t1 in changing)
        return spans.through(self._halted.longer(self._release_ns)) if arm else spans

    def _holds(self, rule: Rule, *, inhibits: bool, forced: str | None = None) -> Maybe:
        """With the bounds of a trip, or else with those of a return to permit."""
        time_ns = _MODE_CYCLES * self._nodes.cycle_ns if inhibits else self._release_ns
        modes = {mode: maybe.within(time_ns) for mode, maybe in self._modes.items()}
        if rule.engine == "ps":
            frozen = self._settling(self._changing) | self._halted.longer(self._release_ns)
            modes = {mode: maybe.kept(frozen) for mode, maybe in modes.items()}

        def seen(name: str) -> Maybe:
            state = self._inputs[name]
            return TRUE if name == forced else self._seen(state, state.faulted, rule, inhibits)

        return evaluate(rule.expression, seen, modes)

    def _in_every_mode(self) -> Spans:
        """A change of mode must give no permit that neither the old mode nor the new one gives."""
        barred = ALWAYS
        for mode, in_force in self._in_force.items():
            modes = {each: TRUE if each == mode else FALSE for each in self._modes}
            inhibits = ~in_force.longer(self._release_ns)
            for rule in self._rules:
                seen = {name: self._seen_in(mode, self._inputs[name], rule) for name in rule.inputs}
                inhibits |= evaluate(rule.expression, seen.__getitem__, modes).sure
            barred &= inhibits
        return barred

    def _seen_in(self, mode: str, state: InputState, rule: Rule) -> Maybe:
        seen = self._seen(state, state.in_mode(mode), rule, True)
        stale = self._seen(state, state.faulted, rule, True).may & self._frozen(state)
        return Maybe(seen.sure, seen.may | stale)
