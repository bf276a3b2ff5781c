"""What `permitline plan` guarantees for each output: the figures that safety rules 9 to 12 name."""

from __future__ import annotations

import math
from typing import Any

from permitline._response import Responses
from permitline._windows import own_window_ns, window_ns
from permitline.plant import Plant, Rule

_COMMAND_CYCLES = 50


def of_rule(plant: Plant, responses: Responses, rule: Rule) -> dict[str, dict[str, Any]]:
    """By output. A rule on the ARM has no bound and no window."""
    figures = {}
    for output in map(plant.output, rule.inhibit):
        hops, bound = responses.hops[output.network], responses.trip(rule, output)
        in_fabric = rule.engine == "fabric"
        figures[output.name] = {
            "response_ns": bound.ns(),
            "one_lost_frame_ns": bound.ns(1),
            "window_ns": window_ns(plant, hops, rule, output) if in_fabric else None,
            "own_window_ns": own_window_ns(plant, hops, rule, output) if in_fabric else None,
        }
    return figures


def of_plant(plant: Plant, responses: Responses) -> dict[str, Any]:
    releases = {output.name: responses.release(output) for output in plant.outputs}
    settling_ns = responses.wires.settling_ns
    # The MNs wait for the mode to settle, and the confirmation is then a command like any other.
    command_ns = _COMMAND_CYCLES * max(hops.cycle_ns for hops in responses.hops.values())
    return {
        "outputs": {
            name: {"release_ns": bound.ns(), "one_lost_frame_ns": bound.ns(1)}
            for name, bound in releases.items()
        },
        "mode_confirmation_ns": settling_ns and math.ceil(settling_ns + command_ns),
    }
