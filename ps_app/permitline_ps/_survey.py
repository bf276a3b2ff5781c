"""The MN's measurement of its cables, from the delays of the replies that it asks for.

A round trip waits for two clocks on each hop. The two waits drift in opposite directions, so their
sum takes two values, one beat apart, and its mean is one beat. Crystals that nearly agree keep one
value for seconds, so a measurement is only certain to a beat a hop, however often it is repeated.
"""

from __future__ import annotations

import math
from collections import deque
from itertools import islice, pairwise
from statistics import fmean, median

from permitline._layout import CABLE_NS_PER_M, FOREIGN_HUB_NS
from permitline._powerlink.wire import MN
from permitline._timing import NetworkPlan
from permitline.plant import Network

_DELAYS_KEPT = 64
_DELAYS_NEEDED = 4
_RARE = math.sqrt(math.log(1e9) / 2)
"""By Hoeffding's bound, n hops wait this many beats times the root of n more than their mean less
than once in 1e9 times."""


class Survey:
    """Says whether a CN may start. It is not asked about one that has started."""

    def __init__(self, network: Network, plan: NetworkPlan) -> None:
        self._network = network
        self._plan = plan
        self._beat_ns = plan.medium.clock_ns
        self._delays_ns: dict[int, deque[int]] = {
            node: deque(maxlen=_DELAYS_KEPT) for node in network.own_nodes
        }
        self._refused_ns: dict[int, int] = {}
        """The longest delay of each CN that was found too far away."""

    def add(self, node: int, delay_ns: int) -> None:
        self._delays_ns[node].append(delay_ns)

    def forget(self, node: int) -> None:
        """The node is absent, so its cable may be another when it returns."""
        self._delays_ns[node].clear()
        self._refused_ns.pop(node, None)

    def is_late(self, node: int, delay_ns: int) -> bool:
        """Whether the stated cables cannot give this delay."""
        hops = self._plan.layout.depth(node)
        # On a deep line the worst phase at every hub would hide more than the slots can take.
        return delay_ns > self._mean_ns(node) + min(hops, _RARE * math.sqrt(hops)) * self._beat_ns

    def objection(self, node: int) -> str | None:
        """Why the node must not start, given its last delay. A retry's lucky phase ends nothing."""
        delays_ns = self._delays_ns[node]
        if self.is_late(node, delays_ns[-1]):
            self._refused_ns[node] = max(delays_ns[-1], self._refused_ns.get(node, 0))
        elif node in self._refused_ns and self._has_shortened(node):
            last_ns = delays_ns[-1]
            self.forget(node)
            self.add(node, last_ns)
        if node in self._refused_ns:
            return self._finding(*max(self._hops_to(node), key=lambda hop: self._excess_ns(*hop)))
        # Earlier cables that are shorter than stated leave the slot whole, but not the responses
        # between this node and its neighbour. That is the farthest before it, even if the order
        # is wrong.
        earlier = self._network.nodes[: self._network.nodes.index(node)]
        measured = [(max(ns), each) for each in earlier if (ns := self._delays_ns.get(each))]
        _, near = max(measured, default=(0, MN))
        if self._is_known(node) and self._excess_ns(near, node) > self._spread_ns(node):
            return self._finding(near, node)
        return None

    def _mean_ns(self, node: int) -> float:
        """The plan takes the worst phases, and leaves out the wait for the MN's own clock."""
        return self._plan.reply_ns[node] - (self._plan.layout.depth(node) - 1) * self._beat_ns

    def _spread_ns(self, node: int) -> float:
        """The most by which two delays over the same cables can differ."""
        chain = self._network.chain
        foreign = sum(each in self._plan.foreign for each in chain[: chain.index(node)])
        return 2 * (self._plan.layout.depth(node) * self._beat_ns + foreign * FOREIGN_HUB_NS)

    def _is_known(self, node: int) -> bool:
        return len(self._delays_ns.get(node, ())) >= _DELAYS_NEEDED

    def _has_shortened(self, node: int) -> bool:
        recent_ns = median(islice(reversed(self._delays_ns[node]), _DELAYS_NEEDED))
        return self._is_known(node) and recent_ns < self._refused_ns[node] - self._spread_ns(node)

    def _hops_to(self, node: int) -> list[tuple[int, int]]:
        """From each measured node to the next. One that is foreign or absent is passed over."""
        nodes = self._network.nodes
        return list(pairwise((MN, *filter(self._is_known, nodes[: nodes.index(node)]), node)))

    def _excess_ns(self, near: int, far: int) -> float:
        """What the round trip between two nodes takes beyond the plant's figures."""

        def from_mn_ns(node: int) -> float:
            if node == MN:
                return 0
            # A reply that misses its slot is timed from a later frame, and seems early.
            delays_ns = self._delays_ns[node]
            least_ns = max(delays_ns) - self._spread_ns(node)
            return fmean(each for each in delays_ns if each >= least_ns) - self._mean_ns(node)

        return from_mn_ns(far) - from_mn_ns(near)

    def _finding(self, near: int, far: int) -> str:
        chain, cables_m = self._network.chain, self._network.cables_m
        hops_m = cables_m[chain.index(near) : chain.index(far)]
        measured_m = sum(hops_m) + self._excess_ns(near, far) / (2 * CABLE_NS_PER_M)
        way = f"from node {near} to node {far}"
        what = f"the cable {way} measures" if len(hops_m) == 1 else f"the cables {way} measure"
        return f"{what} {measured_m:.1f} m, and the plant states {sum(hops_m):g} m"
