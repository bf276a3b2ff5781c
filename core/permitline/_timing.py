"""Slots, timeouts and the shortest safe cycle of a network, from its cables and the gateware.

The MN is at the head of the line, and a hub repeats one frame at a time, so a node may send only
when the frame before has passed it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING

from ._fabric import latency
from ._fabric.tables import CLOCK_NS
from ._layout import CABLE_NS_PER_M as CABLE_NS_PER_M
from ._layout import GIGABIT, Layout, Medium
from ._units import format_duration
from .errors import InputError

if TYPE_CHECKING:
    from .plant import Network, Plant

MAX_CYCLE_NS = 1_000_000_000
CLOCK_SPREAD = 200e-6

CHAIN_GUARD_NS = 50
"""Added to each measured SyncDelay."""
SLOT_GUARD_CLOCKS = 8
"""What a round trip may take beyond the plan before the MN gives up on it."""


@dataclass(frozen=True)
class NetworkPlan:
    """Every time is in ns, at the RGMII pins, and an upper bound. Maps are by CN id."""

    cycle_ns: int
    shortest_cycle_ns: int
    chained: bool
    path_ns: dict[int, int]
    """From the MN to the CN, one way."""
    reply_ns: dict[int, int]
    """At the MN, from the end of a request to the start of the CN's reply."""
    chain_ns: dict[int, int]
    """The PResTimeFirst that the measurement will not exceed; empty if polled."""
    timeout_ns: dict[int, int]
    """From the start of a PReq to the MN's next frame if no PRes comes; empty if chained."""
    chain_timeout_ns: int
    """From the start of the MN's PRes to its next frame if the last CN is silent; 0 if polled."""
    async_timeout_ns: int
    """From the start of a SoA until any reply has begun."""
    soc_tolerance_ns: int
    frames_ns: float
    """From the start of the SoC until the wire is free for the next, if every timeout runs out."""
    medium: Medium
    layout: Layout


def chain_step_ns(sync_delay_ns: float, medium: Medium = GIGABIT) -> int:
    """How much later than its predecessor a chained CN sends, given its measured SyncDelay."""
    return medium.whole_clocks(medium.short_frame_ns + sync_delay_ns + CHAIN_GUARD_NS)


def plan_network(
    plant: Plant,
    network: Network,
    *,
    rule_rows: int = 0,
    medium: Medium = GIGABIT,
    layout: Layout | None = None,
) -> NetworkPlan:
    """Plan a network whose longest rule table has `rule_rows` rows. By default it is a line."""
    layout = layout or Layout.line(network)
    path_ns = {
        node: math.ceil(round(layout.place_ns(node, medium.hub_ns) - medium.hub_ns, 6))
        for node in layout.nodes
    }
    reply_ns = {node: 2 * path_ns[node] + medium.cn_turnaround_ns for node in layout.nodes}
    frame_ns, guard_ns = medium.short_frame_ns, SLOT_GUARD_CLOCKS * medium.clock_ns
    own_frame_ns = frame_ns + medium.mn_gap_ns

    def slot_ns(wait_ns: int) -> int:
        length_ns = 2 * frame_ns + wait_ns + medium.mn_turnaround_ns
        return medium.whole_clocks(length_ns * (1 + CLOCK_SPREAD) + guard_ns)

    last = layout.nodes[-1]
    chained = network.schedule == "chained"
    chain_ns, timeout_ns, chain_timeout_ns = {}, {}, 0
    if chained:
        chain_ns = _chain_ns(medium, layout)
        # A chained frame trails the MN's down the line, but must also clear it on the way back.
        chain_timeout_ns = slot_ns(chain_ns[last] + reply_ns[last])
        polling_ns: float = chain_timeout_ns
    else:
        timeout_ns = {node: slot_ns(reply_ns[node]) for node in layout.nodes}
        polling_ns = own_frame_ns + sum(timeout_ns.values())

    async_timeout_ns = medium.whole_clocks(
        frame_ns + max(reply_ns.values()) + medium.mn_turnaround_ns + guard_ns
    )
    frames_ns = own_frame_ns + polling_ns + async_timeout_ns + medium.async_frame_ns + medium.gap_ns
    shortest_ns = 1000 * math.ceil(max(frames_ns, _evaluation_ns(rule_rows)) / 1000)
    cycle_ns = network.cycle_ns or shortest_ns
    _check_cycle(plant, network, cycle_ns, shortest_ns)
    return NetworkPlan(
        cycle_ns=cycle_ns,
        shortest_cycle_ns=shortest_ns,
        chained=chained,
        path_ns=path_ns,
        reply_ns=reply_ns,
        chain_ns=chain_ns,
        timeout_ns=timeout_ns,
        chain_timeout_ns=chain_timeout_ns,
        async_timeout_ns=async_timeout_ns,
        soc_tolerance_ns=medium.whole_clocks(cycle_ns / 4),
        frames_ns=frames_ns,
        medium=medium,
        layout=layout,
    )


def _chain_ns(medium: Medium, layout: Layout) -> dict[int, int]:
    """A CN on another branch than its predecessor also waits for the way there and back."""
    # The listener's own clock adds one more phase to the delay that it measures.
    delay_ns = medium.cn_turnaround_ns + 2 * medium.clock_ns
    times_ns = {layout.nodes[0]: 0}
    for before, node in pairwise(layout.nodes):
        fork = layout.fork(before, node)
        branch_ns = layout.place_ns(before, medium.hub_ns) - layout.place_ns(fork, medium.hub_ns)
        times_ns[node] = times_ns[before] + chain_step_ns(delay_ns + 2 * branch_ns, medium)
    return times_ns


def _evaluation_ns(rule_rows: int) -> int:
    """The cycle in which no frame escapes a snapshot, and a release takes two cycles at most."""
    return (latency.RELEASE_PASSES + 2) * (rule_rows + latency.LANE) * CLOCK_NS


def _check_cycle(plant: Plant, network: Network, cycle_ns: int, shortest_ns: int) -> None:
    if cycle_ns < shortest_ns:
        cause = f"is shorter than the shortest safe one, {format_duration(shortest_ns)}"
    elif cycle_ns > MAX_CYCLE_NS:
        cause = f"is longer than the limit of {format_duration(MAX_CYCLE_NS)}"
    else:
        return
    raise InputError(
        f"network {network.name!r}: a cycle of {format_duration(cycle_ns)} {cause}",
        plant.path,
        network.line,
    )
