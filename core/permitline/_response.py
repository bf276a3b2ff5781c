"""Guaranteed worst responses of a plant, from input pin to output pin, across wires too.

A bound says how late an output can inhibit *if* the change of an input makes it do so, with the
rule's other inputs settled. It includes the input's filter. It holds for the cables and PHYs that
the plant states, oscillators within 100 ppm, and wires of `WIRE_NS`.

The ARM keeps no deadline, so what depends on a rule with `engine = "ps"` has no bound, and the
answer is None. The watchdog only limits how long an application can be stopped altogether.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache

from ._hops import Hops
from ._rules import AtLeast, Expression, Faulted, Not
from ._text import quote
from .errors import InputError
from .plant import MN_NODE, Input, Output, Plant, Rule

WIRE_NS = 500
"""From an output pin along a hard wire to the input pin. An assumption, which the twin shares."""

_SEARCH_STEPS = 20_000

Change = tuple[str, bool]
"""A signal, and whether it goes to fault or inhibit rather than to ok or permit."""


@dataclass(frozen=True)
class Bound:
    """Times in ns, infinite if the ARM is on the way. A lost frame costs its network's cycle."""

    no_loss_ns: float
    one_loss_ns: float

    def then(self, other: Bound) -> Bound:
        """One after the other, with one frame lost in all."""
        return Bound(
            self.no_loss_ns + other.no_loss_ns,
            max(self.one_loss_ns + other.no_loss_ns, self.no_loss_ns + other.one_loss_ns),
        )

    def ns(self, lost_frames: int = 0) -> int | None:
        if lost_frames not in (0, 1):
            raise ValueError(f"only one lost frame is ridden through, not {lost_frames}")
        time_ns = self.one_loss_ns if lost_frames else self.no_loss_ns
        return None if math.isinf(time_ns) else math.ceil(time_ns)


_UNBOUNDED = Bound(math.inf, math.inf)
_WIRE = Bound(WIRE_NS, WIRE_NS)


@dataclass(frozen=True)
class Path:
    """The slowest way through a rule."""

    input: str
    output: str
    bound: Bound


@dataclass(frozen=True)
class RuleResponse:
    """Both paths are None for a rule of modes alone, which no pin sets off."""

    rule: Rule
    direct: Path | None
    """To the outputs that the rule names."""
    worst: Path | None
    """To those, and to the outputs that they inhibit in turn across wires."""


class Responses:
    """The bounds of one plant. Ask `responses` for it, since it keeps what it has worked out."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self._hops = {network.name: Hops(plant, network) for network in plant.networks}
        self._senses = [_senses(rule.expression) for rule in plant.rules]
        self._reading: dict[str, list[int]] = defaultdict(list)
        for number, rule in enumerate(plant.rules):
            for name in rule.inputs:
                self._reading[name].append(number)
        self._targets: dict[str, list[str]] = defaultdict(list)
        for wire in plant.wires:
            self._targets[wire.source].append(wire.target)
        self._effects: dict[Change, dict[Change, Bound]] = {}
        self._beyond: dict[Change, dict[Change, Bound]] = {}

    def response_ns(self, input: str, output: str, *, lost_frames: int = 0) -> int | None:
        """From a fault to the inhibit. `InputError` if no rules and wires lead there."""
        return self._between((input, True), (output, True)).ns(lost_frames)

    def trips(self, input: str, *, faulting: bool = True) -> dict[str, Bound]:
        """Every output that a fault can inhibit; or, through a `not`, the end of a fault."""
        reach = self._reach((input, faulting))
        return {name: bound for (name, inhibits), bound in reach.items() if inhibits}

    def auto_reset_ns(self, input: str, output: str, *, lost_frames: int = 0) -> int | None:
        """From the end of a fault to the permit, where no latch holds it back."""
        return self._between((input, False), (output, False)).ns(lost_frames)

    def lost_node_ns(self, node: int, output: str, *, halted: bool = False) -> int:
        """From a cut or loss of power that silences `node`, on the output's network, until an
        output that relies on its inputs inhibits. With `halted`, from its application's stop."""
        signal = self._plant.output(output)
        hops = self._hops[signal.network]
        time_ns = hops.watchdog_ns(self._plant.watchdog_ns) if halted else 0
        return math.ceil(time_ns + (0 if node == signal.node else hops.loss_ns(node, signal.node)))

    def cut_off_ns(self, network: str, node: int) -> int:
        """From a cut or loss of power between the MN and a CN until all its outputs inhibit."""
        if node == MN_NODE:
            raise ValueError("the MN cannot be cut off")
        return math.ceil(self._hops[network].cut_off_ns(node))

    def rules(self) -> list[RuleResponse]:
        """In the plant's order. Where an input stands under `not`, its clearing counts too."""
        return [self._rule(*each) for each in zip(self._plant.rules, self._senses, strict=True)]

    def _rule(self, rule: Rule, senses: frozenset[Change]) -> RuleResponse:
        # Inputs of one node and filter differ only in their rows, so they are bounded together.
        groups: dict[tuple[int, int, bool], list[Input]] = defaultdict(list)
        for name, faulting in sorted(senses):
            signal = self._plant.input(name)
            groups[signal.node, signal.filter_ns, faulting].append(signal)
        masks = {key: sum(1 << s.channel for s in group) for key, group in groups.items()}
        direct, onward = [], []
        for output in map(self._plant.output, rule.inhibit if groups else ()):
            bounds = {
                key: self._hop(rule, group[0], masks[key], key[2], output, True)
                for key, group in groups.items()
            }
            key = max(bounds, key=lambda each: bounds[each].no_loss_ns)
            name = self._slowest_input(rule, groups[key], key[2], output)
            direct.append(Path(name, output.name, _worst(bounds.values())))
            onward += [
                Path(name, end, direct[-1].bound.then(bound))
                for (end, inhibits), bound in self._across((output.name, True)).items()
                if inhibits
            ]
        return RuleResponse(rule, _slowest(direct), _slowest(direct + onward))

    def _slowest_input(self, rule: Rule, group: list[Input], faulting: bool, output: Output) -> str:
        def time_ns(signal: Input) -> float:
            return self._hop(rule, signal, 1 << signal.channel, faulting, output, True).no_loss_ns

        return max(group, key=time_ns).name

    def _hop(
        self, rule: Rule, like: Input, mask: int, faulting: bool, output: Output, inhibits: bool
    ) -> Bound:
        if rule.engine == "ps":
            return _UNBOUNDED
        hops = self._hops[like.network]
        time_ns = hops.to_image_ns(
            like.node, output.node, faulting=faulting, filter_ns=like.filter_ns
        )
        if inhibits:
            time_ns += hops.trip_ns(like.node, mask, output, faulting=faulting)
        else:
            time_ns += hops.release_ns(output.node)
        needs_frames = like.node != output.node or not faulting
        return Bound(time_ns, time_ns + needs_frames * hops.cycle_ns)

    def _between(self, cause: Change, effect: Change) -> Bound:
        self._plant.output(effect[0])
        if bound := self._reach(cause).get(effect):
            return bound
        raise InputError(f"no rule or wire leads from {quote(cause[0])} to {quote(effect[0])}")

    def _reach(self, cause: Change) -> dict[Change, Bound]:
        """Which of several routes acts depends on other inputs, so the slowest counts, unless a
        quicker one needs no other input."""
        near = self._effects_of(cause)
        reach = dict(near)
        for change, bound in near.items():
            for end, more in self._across(change).items():
                if not (end in near and self._is_certain(cause, end)):
                    _keep_worst(reach, end, bound.then(more))
        return reach

    def _effects_of(self, cause: Change) -> dict[Change, Bound]:
        """What a change of an input can do without crossing a wire."""
        if cause not in self._effects:
            name, faulting = cause
            signal = self._plant.input(name)
            effects: dict[Change, Bound] = {}
            for number in self._reading[name]:
                rule = self._plant.rules[number]
                for inhibits in (True, False):
                    if (name, faulting == inhibits) not in self._senses[number]:
                        continue
                    for output in map(self._plant.output, rule.inhibit):
                        effect = (output.name, inhibits)
                        if rule.engine == "ps" and self._is_certain(cause, effect):
                            continue
                        mask = 1 << signal.channel
                        bound = self._hop(rule, signal, mask, faulting, output, inhibits)
                        _keep_worst(effects, effect, bound)
            self._effects[cause] = effects
        return self._effects[cause]

    def _is_certain(self, cause: Change, effect: Change) -> bool:
        """Whether the fabric inhibits the output for this fault alone."""
        rules = (self._plant.rules[number] for number in self._reading[cause[0]])
        return (cause[1] and effect[1]) and any(
            rule.engine == "fabric"
            and effect[0] in rule.inhibit
            and cause[0] in _sufficient(rule.expression)
            for rule in rules
        )

    def _across(self, start: Change) -> dict[Change, Bound]:
        """What a change of an output can do through its wires, by routes that repeat no change."""
        if start[0] not in self._targets:
            return {}
        if start not in self._beyond:
            reach: dict[Change, Bound] = {}
            pending = [(start, Bound(0, 0), frozenset([start]))]
            for _ in range(_SEARCH_STEPS):
                if not pending:
                    break
                change, so_far, route = pending.pop()
                for end, bound in self._next(change):
                    if end not in route:
                        _keep_worst(reach, end, so_far.then(bound))
                        if end[0] in self._targets:
                            pending.append((end, so_far.then(bound), route | {end}))
            self._beyond[start] = self._through_every_wire(start) if pending else reach
        return self._beyond[start]

    def _through_every_wire(self, start: Change) -> dict[Change, Bound]:
        """For a mesh with too many routes to try: none is longer than all slowest steps in turn."""
        total, seen, pending = Bound(0, 0), {start}, [start]
        while pending:
            if steps := list(self._next(pending.pop())):
                total = total.then(_worst(bound for _, bound in steps))
                pending += {end for end, _ in steps} - seen
                seen.update(end for end, _ in steps)
        return dict.fromkeys(sorted(seen - {start}), total)

    def _next(self, change: Change) -> Iterator[tuple[Change, Bound]]:
        for target in self._targets.get(change[0], ()):
            for end, bound in self._effects_of((target, change[1])).items():
                yield end, _WIRE.then(bound)


@lru_cache(maxsize=8)
def responses(plant: Plant) -> Responses:
    """Raises `InputError` if the plant does not fit its nodes."""
    return Responses(plant)


def _senses(expression: Expression, faulting: bool = True) -> frozenset[Change]:
    """The changes of inputs that can make the expression hold."""
    if isinstance(expression, Faulted):
        return frozenset([(expression.name, faulting)])
    if isinstance(expression, Not):
        return _senses(expression.operand, not faulting)
    if isinstance(expression, AtLeast):
        return frozenset().union(*(_senses(operand, faulting) for operand in expression.operands))
    return frozenset()


def _sufficient(expression: Expression) -> Iterator[str]:
    if isinstance(expression, Faulted):
        yield expression.name
    elif isinstance(expression, AtLeast) and expression.k == 1:
        for operand in expression.operands:
            yield from _sufficient(operand)


def _worst(bounds: Iterable[Bound]) -> Bound:
    no_loss, one_loss = zip(*((b.no_loss_ns, b.one_loss_ns) for b in bounds), strict=True)
    return Bound(max(no_loss), max(one_loss))


def _keep_worst(bounds: dict[Change, Bound], change: Change, bound: Bound) -> None:
    bounds[change] = _worst((bounds.get(change, bound), bound))


def _slowest(paths: list[Path]) -> Path | None:
    if not paths:
        return None
    path = max(paths, key=lambda each: each.bound.no_loss_ns)
    return Path(path.input, path.output, _worst(each.bound for each in paths))
