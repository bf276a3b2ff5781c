"""How long frames take: the speed of the links, and the hubs and cables between the nodes.

The gateware runs a line at a gigabit. Other speeds and layouts serve `permitline plan` alone.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING

from ._fabric import latency
from ._fabric.tables import CLOCK_NS
from ._powerlink import wire

if TYPE_CHECKING:
    from .plant import Network

CABLE_NS_PER_M = 5


@dataclass(frozen=True)
class Medium:
    """Latencies are in ns, and take the worst phase between two clocks."""

    byte_ns: float = CLOCK_NS

    @property
    def clock_ns(self) -> int:
        """The link layer takes a byte a clock, or several where the fabric can go no faster."""
        return max(CLOCK_NS, math.ceil(self.byte_ns))

    @property
    def hub_ns(self) -> int:
        return (latency.HUB + 1) * self.clock_ns

    @property
    def cn_turnaround_ns(self) -> int:
        return (latency.CN_TURNAROUND + 1) * self.clock_ns

    @property
    def mn_turnaround_ns(self) -> int:
        return (latency.MN_TURNAROUND + 1) * self.clock_ns

    @property
    def mn_gap_ns(self) -> int:
        return latency.MN_GAP * self.clock_ns

    @property
    def gap_ns(self) -> float:
        return wire.GAP_BYTES * self.byte_ns

    @property
    def short_frame_ns(self) -> float:
        """SoC, PReq, SoA and a PRes with its interlock record are all of the least length."""
        return wire.wire_bytes(wire.PAYLOAD_OFFSET + wire.RECORD_BYTES) * self.byte_ns

    @property
    def async_frame_ns(self) -> float:
        return wire.wire_bytes(wire.ETHERNET_HEADER_BYTES + wire.ASYNC_MTU) * self.byte_ns

    def whole_clocks(self, time_ns: float) -> int:
        return self.clock_ns * math.ceil(time_ns / self.clock_ns)


GIGABIT = Medium()


@dataclass(frozen=True)
class Layout:
    """A tree of hubs with the MN at its root."""

    nodes: tuple[int, ...]
    """The CNs, in the order in which they send."""
    links: dict[int, tuple[int, float]]
    """For each hub but the MN's: its neighbour on the MN's side, and the link's delay in ns."""

    @classmethod
    def line(cls, network: Network) -> Layout:
        hops = zip(pairwise(network.chain), network.cables_m, strict=True)
        return cls(
            network.nodes,
            {far: (near, network.phy_ns + m * CABLE_NS_PER_M) for (near, far), m in hops},
        )

    def depth(self, node: int) -> int:
        """Links between the MN and the node."""
        return self._places[node][0]

    def travel_ns(self, a: int, b: int, hub_ns: float) -> float:
        """From the pins of one node to those of another, through the hubs in between."""
        fork = self.fork(a, b)
        return (
            self.place_ns(a, hub_ns)
            + self.place_ns(b, hub_ns)
            - (2 * self.place_ns(fork, hub_ns) + hub_ns)
        )

    def place_ns(self, node: int, hub_ns: float) -> float:
        """From the MN's pins until a frame has come through the node's hub."""
        depth, links_ns = self._places[node]
        return links_ns + depth * hub_ns

    def fork(self, a: int, b: int) -> int:
        """The last hub that the ways from the MN to the two nodes share."""
        if self._is_line:
            return min(a, b, key=self.depth)
        while a != b:
            if self.depth(a) < self.depth(b):
                a, b = b, a
            a = self.links[a][0]
        return a

    def neighbours(self) -> Iterator[tuple[int, int, float]]:
        """Each direction of each link, with its delay."""
        for far, (near, delay_ns) in self.links.items():
            yield near, far, delay_ns
            yield far, near, delay_ns

    @cached_property
    def _is_line(self) -> bool:
        return len({near for near, _ in self.links.values()}) == len(self.links)

    @cached_property
    def _places(self) -> dict[int, tuple[int, float]]:
        places = {wire.MN: (0, 0.0)}
        for far, (near, delay_ns) in self.links.items():
            places[far] = (places[near][0] + 1, places[near][1] + delay_ns)
        return places
