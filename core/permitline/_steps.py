"""The actions of a scenario, and what a plant allows each of them."""

from __future__ import annotations

from typing import TYPE_CHECKING

from permitline._text import hint, quote
from permitline._units import SECOND
from permitline.errors import InputError
from permitline.plant import Plant

if TYPE_CHECKING:
    from permitline.scenario import Step

MAX_BYPASS_NS = 7 * 86400 * SECOND
MAX_CORRUPT_FRAMES = 1_000_000

ARGUMENTS = {
    "fault": "SIG",
    "clear": "SIG",
    "reset": "[SIG]",
    "bypass": "SIG DURATION",
    "unbypass": "SIG",
    "mode": "NAME",
    "cut": "NET A B",
    "mend": "NET A B",
    "corrupt": "NET A B COUNT",
    "power-off": "NET NODE",
    "power-on": "NET NODE",
    "halt": "NET NODE",
    "expect": "SIG STATE",
    "end": "",
}


def validate_step(step: Step, plant: Plant) -> None:
    """Raises `InputError`, with no place, if the step makes no sense in this plant."""
    if step.action not in ARGUMENTS:
        raise InputError(f"unknown action {quote(step.action)}{hint(step.action, ARGUMENTS)}")
    wanted = ARGUMENTS[step.action].split()
    if step.action == "expect":
        plant.output(step.signal or "")
        if step.state not in ("permit", "inhibit"):
            raise InputError(f"expect 'permit' or 'inhibit', not {quote(step.state)}")
    elif "SIG" in wanted or step.signal is not None:
        _validate_input(step, plant)
    elif "NET" in wanted:
        _validate_nodes(step, plant, 1 if "NODE" in wanted else 2)
    elif step.action == "mode" and step.mode not in plant.modes:
        raise InputError(f"unknown mode {quote(step.mode)}{hint(step.mode or '', plant.modes)}")


def _validate_input(step: Step, plant: Plant) -> None:
    signal = plant.input(step.signal or "")
    if step.action in ("fault", "clear"):
        for wire in plant.wires:
            if wire.target == signal.name:
                raise InputError(
                    f"{quote(signal.name)} cannot be driven: it is wired to {quote(wire.source)}"
                )
    if step.action == "bypass":
        if not signal.bypassable:
            raise InputError(f"{quote(signal.name)} is not bypassable")
        if not 0 < (step.duration_ns or 0) <= MAX_BYPASS_NS:
            raise InputError("a bypass lasts longer than 0 and at most 7 days")


def _validate_nodes(step: Step, plant: Plant, count: int) -> None:
    network = plant.network(step.network or "")
    if len(step.nodes) != count:
        raise InputError(f"expected 'TIME {step.action} {ARGUMENTS[step.action]}'")
    for node in step.nodes:
        if node not in network.chain:
            raise InputError(f"network {quote(network.name)} has no node {node}")
    if count == 2:
        a, b = step.nodes
        if abs(network.chain.index(a) - network.chain.index(b)) != 1:
            raise InputError(f"nodes {a} and {b} are not neighbours on {quote(network.name)}")
    if step.action == "corrupt" and not 1 <= (step.count or 0) <= MAX_CORRUPT_FRAMES:
        raise InputError(f"the count of frames must be from 1 to {MAX_CORRUPT_FRAMES}")
