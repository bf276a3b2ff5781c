"""Finds, in any plant's rules, the inputs and outputs between which a trip takes longest."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from permitline._fabric.compiler import compile_node, compiled_plan
from permitline._rules import evaluate
from permitline.errors import InputError
from permitline.model import InterlockModel
from permitline.plant import MN_NODE, Input, Network, Output, Plant, Rule

DOWNSTREAM, UPSTREAM, LOCAL = DIRECTIONS = ("downstream", "upstream", "local")
"""Away from the MN, towards it, and within one node."""

_ATTEMPTS = 50


@dataclass(frozen=True)
class TripPath:
    """With the inputs in `armed` already faulted, a fault of `input` trips `output`."""

    direction: str
    input: Input
    output: Output
    armed: tuple[str, ...] = ()


def liveliest_mode(plant: Plant) -> str:
    """The mode in which most outputs permit and, among those, fewest inputs are bypassed."""

    def merit(mode: str) -> tuple[int, int, bool]:
        bypassed = sum(mode in signal.bypass_in for signal in plant.inputs)
        return sum(_at_rest(plant, mode).outputs().values()), -bypassed, mode == plant.start_mode

    return max(plant.modes, key=merit)


def worst_paths(
    plant: Plant, network: Network, mode: str, *, filtered: bool = False
) -> list[TripPath]:
    """For each direction that has one, the longest path through rules that the fabric evaluates.

    A remote trip takes a cycle and the travel, so distance ranks those. A local one takes a pass
    over its node's table, so that table's length ranks these. Filtered inputs need `filtered`.
    """
    place_ns = {MN_NODE: 0, **compiled_plan(plant, network.name).path_ns}
    rows = {node: local_rows(plant, network.name, node) for node in network.chain}
    resting = _at_rest(plant, mode)
    wired = {wire.target for wire in plant.wires}
    faulted = frozenset(name for name in wired if resting.latched(name))
    ranked: dict[str, list[tuple[tuple[int, ...], Rule, Input, Output, list[Input]]]] = {
        direction: [] for direction in DIRECTIONS
    }
    for order, rule in enumerate(plant.rules):
        inputs = [
            signal
            for signal in map(plant.input, sorted(rule.inputs - wired))
            if signal.network == network.name and mode not in signal.bypass_in
        ]
        outputs = [plant.output(name) for name in rule.inhibit if resting.permits(name)]
        for output in outputs if rule.engine == "fabric" else ():
            for signal in (s for s in inputs if filtered or not s.filter_ns):
                distance_ns = place_ns[output.node] - place_ns[signal.node]
                direction = DOWNSTREAM if distance_ns > 0 else UPSTREAM if distance_ns else LOCAL
                rank = (abs(distance_ns) or rows[signal.node], order, not signal.manual)
                ranked[direction].append((rank, rule, signal, output, inputs))

    def candidates(direction: str) -> Iterator[TripPath]:
        for _, rule, signal, output, inputs in sorted(
            ranked[direction], key=lambda entry: entry[0], reverse=True
        ):
            others = [s.name for s in inputs if direction != LOCAL or s.node == signal.node]
            if (armed := _arming(rule, signal.name, others, faulted, mode)) is not None:
                yield TripPath(direction, signal, output, armed)

    found = (
        next((p for p in islice(candidates(direction), _ATTEMPTS) if _works(plant, mode, p)), None)
        for direction in DIRECTIONS
    )
    return [path for path in found if path]


def local_rows(plant: Plant, network: str, node: int) -> int:
    return compile_node(plant, network, node).usage.local_rows


def _arming(
    rule: Rule, name: str, others: list[str], faulted: frozenset[str], mode: str
) -> tuple[str, ...] | None:
    """Inputs to fault beforehand so that `name` decides the rule, as in a vote."""
    armed: set[str] = set()
    pending = (other for other in others if other != name)
    while not evaluate(rule.expression, faulted | armed | {name}, mode):
        if (other := next(pending, None)) is None:
            return None
        if not evaluate(rule.expression, faulted | armed | {other}, mode):
            armed.add(other)
    return tuple(sorted(armed))


def _works(plant: Plant, mode: str, path: TripPath) -> bool:
    """Other rules, and wires, may keep the output from tripping or from coming back."""
    filter_ns = max(signal.filter_ns for signal in plant.inputs)
    model = _at_rest(plant, mode)
    resting = model.outputs()
    try:
        for name in path.armed:
            model.fault(name)
        model.advance(filter_ns)
        armed = model.outputs()
        model.fault(path.input.name)
        model.advance(path.input.filter_ns)
        if not armed[path.output.name] or model.permits(path.output.name):
            return False
        for names, wanted in (((path.input.name,), armed), (path.armed, resting)):
            for name in names:
                model.clear(name)
            _reset(model)
            if model.outputs() != wanted:
                return False
    except InputError:
        # The fault makes a loop of wires oscillate.
        return False
    return True


def _at_rest(plant: Plant, mode: str) -> InterlockModel:
    model = InterlockModel(plant)
    model.set_mode(mode)
    _reset(model)
    return model


def _reset(model: InterlockModel) -> None:
    for _ in range(len(model.plant.wires) + 1):
        model.reset()
