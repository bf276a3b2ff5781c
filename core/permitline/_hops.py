"""The longest that a change takes from an input pin to an output pin of the same network.

Every term is an upper bound, from `_fabric.latency` and the network's plan. Times are in ns.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

from ._fabric import latency, tables
from ._fabric.compiler import compiled_lanes, compiled_plan
from ._fabric.lowering import Lanes, Row
from ._fabric.tables import CLOCK_NS, Start
from ._timing import CLOCK_SPREAD, HUB_NS, SHORT_FRAME_NS, NetworkPlan
from .plant import MN_NODE, Network, Output, Plant

SLOW = 1 + CLOCK_SPREAD / 2
"""A time that is counted in clocks takes this much longer on the slowest oscillator."""

_CARRIED_BY = 2
"""A fault stays until this many PRes have carried it."""
_STOP_CLOCKS = 16
"""More than the few registers between a counter that runs out and the logic that acts on it."""


@dataclass(frozen=True)
class _Reader:
    """A row that reads inputs for an output. `clocks` runs from a change to the verdict's pin."""

    mask: int
    clocks: int
    alone: bool
    """Each input of the mask inhibits the output by itself."""


class Hops:
    """Bounds within one network, while no frame is lost."""

    def __init__(self, plant: Plant, network: Network) -> None:
        self.plan = compiled_plan(plant, network.name)
        self.cycle_ns = self.plan.cycle_ns * SLOW
        self._lanes = compiled_lanes(plant, network.name)
        self._place_ns = {MN_NODE: -HUB_NS, **self.plan.path_ns}
        self._jitter_ns = send_jitter_ns(self.plan)
        self._readers: dict[str, dict[int, list[_Reader]]] = {}

    def to_image_ns(self, source: int, sink: int, *, faulting: bool, filter_ns: int = 0) -> float:
        """From a change at an input pin of `source` until the rules of `sink` can see it."""
        remote = source != sink
        clocks = latency.INPUT
        if not faulting:
            clocks += 2
        elif period := tables.filter_period(filter_ns):
            clocks += period * tables.FILTER_TICKS + 1
        time_ns = clocks * CLOCK_NS * SLOW
        # The change just misses a PRes.
        if frames := remote + (0 if faulting else _CARRIED_BY):
            time_ns += frames * self.cycle_ns + self._jitter_ns[source]
        if remote:
            time_ns += latency.SEND * CLOCK_NS * SLOW + self.delivery_ns(source, sink)
        return time_ns

    def delivery_ns(self, source: int, sink: int) -> float:
        """From the start of a PRes at the pins of `source` until the rules of `sink` can see it."""
        # Places are rounded, and the hubs of the two ends are not on the way.
        travel_ns = abs(self._place_ns[source] - self._place_ns[sink]) + 1 - HUB_NS
        return (travel_ns + SHORT_FRAME_NS + (latency.RECORD + 1) * CLOCK_NS) * SLOW

    def trip_ns(self, source: int, mask: int, output: Output, *, faulting: bool) -> float:
        """From the image to the output's pin, for the slowest of these channels of `source`."""
        readers = self._readers_of(output)[source]
        clocks = 0
        for reader in readers:
            if faulting and reader.alone and reader.mask & mask:
                clocks, mask = reader.clocks, mask & ~reader.mask
        gates = [reader.clocks for reader in readers if not reader.alone and reader.mask & mask]
        return max([clocks, *gates]) * CLOCK_NS * SLOW

    def release_ns(self, node: int) -> float:
        """From the image to a permit: the last verdict, its epoch, and then a clean one."""
        rows = self._longest_table(node)
        epoch = latency.RELEASE_PASSES * (rows + latency.PASS_EXTRA) + 2
        return (latency.LANE + rows + 2 * epoch) * CLOCK_NS * SLOW

    def loss_ns(self, source: int, sink: int) -> float:
        """From whatever silences `source` until `sink` has inhibited all that relies on it."""
        # A request that has just passed the place of a cut still gets its answer.
        asked_ns = 0.0
        if source != MN_NODE:
            asked_ns = SHORT_FRAME_NS + self.plan.reply_ns[source] - self.plan.path_ns[source]
            asked_ns += self.plan.chain_ns.get(source, 0)
        rows = len(self._lanes[sink].network)
        clocks = tables.LOSS_TICKS * tables.age_period(self.plan.cycle_ns) + _STOP_CLOCKS
        clocks += _lane_clocks(latency.LANE, rows, rows - 1)
        return (asked_ns + clocks * CLOCK_NS) * SLOW + self.delivery_ns(source, sink)

    def cut_off_ns(self, node: int) -> float:
        """From a cut until a CN behind it has found a second SoC overdue, and stopped."""
        last_soc_ns = self.plan.path_ns[node] + SHORT_FRAME_NS
        patience_ns = 2 * self.plan.cycle_ns + self.plan.soc_tolerance_ns
        return (last_soc_ns + patience_ns + (latency.RECORD + _STOP_CLOCKS) * CLOCK_NS) * SLOW

    def watchdog_ns(self, watchdog_ns: int) -> float:
        """From an application's last kick until its node has stopped."""
        return (watchdog_ns + _STOP_CLOCKS * CLOCK_NS) * SLOW

    def _longest_table(self, node: int) -> int:
        return max(len(self._lanes[node].local), len(self._lanes[node].network))

    def _readers_of(self, output: Output) -> dict[int, list[_Reader]]:
        if output.name not in self._readers:
            self._readers[output.name] = _readers(self._lanes[output.node], output)
        return self._readers[output.name]


def send_jitter_ns(plan: NetworkPlan) -> dict[int, float]:
    """By node, how much later in its cycle one PRes can start than another.

    Each hub adds up to a clock. Under polling, a node also inherits the jitter of every slot before
    its own, in which the MN may go on at the earliest reply or wait for the timeout.
    """
    jitter_ns: dict[int, float] = {MN_NODE: 0}
    inherited_ns = 0.0
    for position, node in enumerate(plan.path_ns, 1):
        jitter_ns[node] = inherited_ns + position * CLOCK_NS
        if not plan.chained:
            round_trip_ns = plan.reply_ns[node] - (2 * position - 1) * CLOCK_NS - 2
            least_ns = 2 * SHORT_FRAME_NS + round_trip_ns + latency.MN_TURNAROUND * CLOCK_NS
            inherited_ns += plan.timeout_ns[node] * SLOW - least_ns / SLOW
    return jitter_ns


def _readers(lanes: Lanes, output: Output) -> dict[int, list[_Reader]]:
    """By source node, quickest first."""
    nodes = {0: output.node, **{slot: node for node, slot in lanes.sources.items()}}
    readers: dict[int, list[_Reader]] = defaultdict(list)
    for rows, lane in ((lanes.local, latency.LOCAL_LANE), (lanes.network, latency.LANE)):
        gate: list[Row] = []
        for index, row in enumerate(rows):
            if row.outputs >> output.channel & 1:
                gate.append(row)
            if row.emit:
                alone = len(gate) == 1 and _is_any(row)
                clocks = _lane_clocks(lane, len(rows), index)
                for each in gate:
                    readers[nodes[each.source]].append(_Reader(each.mask, clocks, alone))
                gate = []
    for found in readers.values():
        found.sort(key=lambda reader: reader.clocks)
    return readers


def _is_any(row: Row) -> bool:
    return row.start == Start.ZERO and row.bias == -1 and not row.invert


def _lane_clocks(lane: int, rows: int, index: int) -> int:
    """A change that misses a snapshot waits a clock less than a pass. That clock is left in, for a
    real synchroniser, which can take one more than a simulated one."""
    return rows + latency.PASS_EXTRA + lane + index + 1
