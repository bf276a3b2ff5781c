"""From power-on to a plant in service."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from permitline._fabric.compiler import compiled_plan, compiled_wires
from permitline._modes import held_outputs
from permitline._text import printable
from permitline._units import MS, format_duration
from permitline.commands import Command, Reset
from permitline.plant import MN_NODE, Network, Plant

from . import _confirmation
from ._errors import TwinError
from ._records import PinChange

if TYPE_CHECKING:
    from .twin import Twin

COMMAND_CYCLES = 50
"""An operator's command is in effect within this many cycles."""
RELEASE_CYCLES = 6
"""So is an automatic reset."""
RELAY_CYCLES = 3
"""The MN has a stand-in's inputs within this many cycles, and no reset clears them before."""

_BOOT_BASE_NS = 5 * MS
_BOOT_CYCLES_PER_NODE = 60
_BOOT_CYCLES_PER_OBJECT = 12
_OTHER_OBJECTS = 16
"""What the MN writes to a foreign node besides its `configuration`, at most."""


def planned_cycles_ns(plant: Plant) -> dict[str, int]:
    return {network.name: compiled_plan(plant, network.name).cycle_ns for network in plant.networks}


def boot_limit_ns(twin: Twin) -> int:
    """Several times what a sound plant needs. Each CN is booted through the asynchronous slot."""
    return _BOOT_BASE_NS + max(
        _boot_cycles(network) * twin.cycles_ns[network.name] for network in twin.plant.networks
    )


def _boot_cycles(network: Network) -> int:
    """A foreign node's objects are written, and read back, one at a time."""
    objects = sum(len(n.configuration) + len(n.mapping) + _OTHER_OBJECTS for n in network.foreign)
    return _BOOT_CYCLES_PER_NODE * len(network.nodes) + _BOOT_CYCLES_PER_OBJECT * objects


def all_ready(twin: Twin) -> bool:
    managers = (twin.node(network.name, MN_NODE) for network in twin.plant.networks)
    return all(mn.running and mn.application.ready for mn in managers)


def await_ready(twin: Twin, timeout_ns: int) -> None:
    if not twin.run_until(lambda: all_ready(twin), timeout_ns):
        headline = f"the plant did not boot within {format_duration(timeout_ns)} of simulated time"
        raise TwinError("\n".join([headline, *diagnostics(twin, states=True)]))


def carry_out(twin: Twin, command: Command) -> None:
    """Submit a command and run until every node has applied it."""
    tickets = twin.submit(command)
    limit_ns = 2 * COMMAND_CYCLES * max(twin.cycles_ns.values())
    done = twin.run_until(lambda: all(ticket.done for ticket in tickets), limit_ns)
    errors = [ticket.error for ticket in tickets if ticket.error]
    if errors or not done:
        cause = errors[0] if errors else f"no answer within {format_duration(limit_ns)}"
        raise TwinError("\n".join([printable(f"{command} failed: {cause}"), *diagnostics(twin)]))


def release_ns(plant: Plant) -> int:
    """Within this an output returns once it may, the wait behind a wire included."""
    wires, cycle_ns = compiled_wires(plant), max(planned_cycles_ns(plant).values())
    wait_ns = max(map(wires.longest_wait_ns, plant.outputs), default=0)
    return math.ceil(max(RELEASE_CYCLES * cycle_ns, (RELEASE_CYCLES - 2) * cycle_ns + wait_ns))


def _await_confirmation(twin: Twin) -> None:
    def is_confirmed() -> bool:
        return all(each and each.confirmed for each in _confirmation.reports(twin).values())

    if any(held_outputs(twin.plant).values()):
        limit_ns = compiled_wires(twin.plant).settling_ns + boot_limit_ns(twin)
        if not twin.run_until(is_confirmed, limit_ns):
            raise TwinError("\n".join(["the networks never agreed on a mode", *diagnostics(twin)]))


def reset_until_steady(twin: Twin) -> None:
    """A wire's input latches while its source inhibits, so each wire may need one more reset."""
    plant = twin.plant
    wired = {wire.target for wire in plant.wires}
    filter_ns = max((plant.input(name).filter_ns for name in wired), default=0)
    quiet_ns = release_ns(plant) + filter_ns
    _await_confirmation(twin)
    mixed_ns = (twin.cycles_ns[network.name] for network in plant.networks if network.foreign)
    twin.run(RELAY_CYCLES * max(mixed_ns, default=0))
    changes: list[PinChange] = []
    stop = twin.watch(changes.append)
    try:
        for _ in range(len(wired) + 1):
            changes.clear()
            carry_out(twin, Reset())
            # Bounded, because a rule with `not` can make a loop of wires oscillate.
            for _ in range(len(wired) + 1):
                seen = len(changes)
                twin.run(quiet_ns)
                if not any(change.signal in wired for change in changes[seen:]):
                    break
            if not any(change.signal in wired for change in changes):
                return
    finally:
        stop()


def diagnostics(twin: Twin, *, states: bool = False) -> list[str]:
    """What the applications have to say, a line each."""
    lines = []
    for node in twin.nodes:
        prefix = f"  {node.network}/{node.id}"
        if node.running:
            if states:
                lines.append(f"{prefix}: {node.application.state.name}")
            lines += [f"{prefix}: {problem}" for problem in node.application.diagnostics]
        elif states:
            lines.append(f"{prefix}: {'halted' if node.powered else 'no power'}")
    return [printable(line) for line in lines]
