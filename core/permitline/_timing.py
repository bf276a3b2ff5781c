"""Slots, timeouts and the shortest safe cycle of a network, from its cables and the gateware.

The MN is at the head of the line, and a hub repeats one frame at a time, so a node may send only
when the frame before has passed it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ._fabric import latency
from ._fabric.tables import CLOCK_NS
from ._powerlink import wire
from ._units import format_duration
from .errors import InputError

if TYPE_CHECKING:
    from .plant import Network, Plant

CABLE_NS_PER_M = 5
MAX_CYCLE_NS = 1_000_000_000
CLOCK_SPREAD = 200e-6

GAP_NS = wire.GAP_BYTES * CLOCK_NS
SHORT_FRAME_NS = wire.wire_bytes(wire.PAYLOAD_OFFSET + wire.RECORD_BYTES) * CLOCK_NS
"""SoC, PReq, SoA and a PRes with its interlock record are all frames of the least length."""
ASYNC_FRAME_NS = wire.wire_bytes(wire.ETHERNET_HEADER_BYTES + wire.ASYNC_MTU) * CLOCK_NS

# Each takes the worst phase between the two clocks.
HUB_NS = (latency.HUB + 1) * CLOCK_NS
CN_TURNAROUND_NS = (latency.CN_TURNAROUND + 1) * CLOCK_NS
MN_TURNAROUND_NS = (latency.MN_TURNAROUND + 1) * CLOCK_NS

CHAIN_GUARD_NS = 50
"""Added to each measured SyncDelay."""
SLOT_GUARD_NS = 64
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


def chain_step_ns(sync_delay_ns: int) -> int:
    """How much later than its predecessor a chained CN sends, given its measured SyncDelay."""
    return _whole_clocks(SHORT_FRAME_NS + sync_delay_ns + CHAIN_GUARD_NS)


def plan_network(plant: Plant, network: Network, *, rule_rows: int = 0) -> NetworkPlan:
    """Plan a network whose longest rule table has `rule_rows` rows."""
    path_ns, reply_ns = {}, {}
    distance_ns = -float(HUB_NS)
    for node, cable_m in zip(network.nodes, network.cables_m, strict=True):
        distance_ns += HUB_NS + network.phy_ns + cable_m * CABLE_NS_PER_M
        path_ns[node] = math.ceil(distance_ns)
        reply_ns[node] = 2 * path_ns[node] + CN_TURNAROUND_NS

    def slot_ns(wait_ns: int) -> int:
        length_ns = 2 * SHORT_FRAME_NS + wait_ns + MN_TURNAROUND_NS
        return _whole_clocks(length_ns * (1 + CLOCK_SPREAD) + SLOT_GUARD_NS)

    last = network.nodes[-1]
    chained = network.schedule == "chained"
    chain_ns, timeout_ns, chain_timeout_ns = {}, {}, 0
    if chained:
        # The listener's own clock adds one more phase to the delay that it measures.
        step_ns = chain_step_ns(CN_TURNAROUND_NS + 2 * CLOCK_NS)
        chain_ns = {node: index * step_ns for index, node in enumerate(network.nodes)}
        # A chained frame trails the MN's down the line, but must also clear it on the way back.
        chain_timeout_ns = slot_ns(chain_ns[last] + reply_ns[last])
        polling_ns = chain_timeout_ns
    else:
        timeout_ns = {node: slot_ns(reply_ns[node]) for node in network.nodes}
        polling_ns = _own_frame_ns() + sum(timeout_ns.values())

    async_timeout_ns = _whole_clocks(
        SHORT_FRAME_NS + reply_ns[last] + MN_TURNAROUND_NS + SLOT_GUARD_NS
    )
    frames_ns = _own_frame_ns() + polling_ns + async_timeout_ns + ASYNC_FRAME_NS + GAP_NS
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
        soc_tolerance_ns=_whole_clocks(cycle_ns / 4),
    )


def _own_frame_ns() -> int:
    """From the start of one of the MN's frames to the next, when it waits for no reply."""
    return SHORT_FRAME_NS + latency.MN_GAP * CLOCK_NS


def _evaluation_ns(rule_rows: int) -> int:
    """The cycle in which no frame escapes a snapshot, and a release takes two cycles at most."""
    return (latency.RELEASE_PASSES + 2) * (rule_rows + latency.LANE) * CLOCK_NS


def _whole_clocks(time_ns: float) -> int:
    return CLOCK_NS * math.ceil(time_ns / CLOCK_NS)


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
