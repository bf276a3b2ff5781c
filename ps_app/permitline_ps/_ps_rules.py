"""The rules with `engine = "ps"`: which outputs they inhibit, given the faults that were read."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence, Set

from permitline._rules import AtLeast, Expression, Faulted, Not, evaluate
from permitline.plant import Input, Plant, Rule

Faults = Mapping[int, int]
"""The faulted channels of each node, as bits."""


class PsRules:
    def __init__(self, plant: Plant, rules: Sequence[Rule]) -> None:
        self._rules = [
            (rule.expression, sum({1 << plant.output(name).channel for name in rule.inhibit}))
            for rule in rules
        ]
        self.outputs = 0
        for _, outputs in self._rules:
            self.outputs |= outputs
        self._inputs: dict[int, list[Input]] = {}
        for name in sorted({name for rule in rules for name in rule.inputs}):
            signal = plant.input(name)
            self._inputs.setdefault(signal.node, []).append(signal)
        self.nodes = tuple(self._inputs)
        self._before: Set[str] = set()

    def inhibits(self, faults: Faults, seen: Faults, modes: Iterable[str]) -> tuple[int, int]:
        """The outputs inhibited now, and those that may have been since the last call.

        `seen` has every fault since then. Nothing tells how the pulses among them overlapped, so
        a rule counts if any overlap would have made it hold.
        """
        now = self._names(faults)
        ever = self._names(seen) | now
        pulses = ever - now - self._before
        self._before = now
        steady = passing = 0
        for mode in modes:
            for expression, outputs in self._rules:
                if evaluate(expression, now, mode):
                    steady |= outputs
                elif ever != now and (
                    _can_be(True, expression, now, pulses, mode)
                    or _can_be(True, expression, ever - pulses, pulses, mode)
                ):
                    passing |= outputs
        return steady, passing

    def _names(self, faults: Faults) -> set[str]:
        return {
            signal.name
            for node, signals in self._inputs.items()
            if faults[node]
            for signal in signals
            if faults[node] >> signal.channel & 1
        }


def _can_be(
    value: bool, expression: Expression, faulted: Set[str], unknown: Set[str], mode: str
) -> bool:
    if isinstance(expression, Faulted) and expression.name in unknown:
        return True
    if isinstance(expression, Not):
        return _can_be(not value, expression.operand, faulted, unknown, mode)
    if isinstance(expression, AtLeast):
        count = sum(_can_be(value, each, faulted, unknown, mode) for each in expression.operands)
        return count >= (expression.k if value else len(expression.operands) - expression.k + 1)
    return evaluate(expression, faulted, mode) == value
