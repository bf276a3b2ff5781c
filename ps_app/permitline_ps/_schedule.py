"""The MN's cycle. No node's place in it moves when another comes or goes."""

from __future__ import annotations

from itertools import pairwise

from permitline._fabric import registers as reg
from permitline._fabric.tables import CLOCK_NS
from permitline._fabric.words import Kind
from permitline._powerlink import frames
from permitline._timing import CHAIN_GUARD_NS, NetworkPlan, chain_step_ns

from ._driver import Driver, record_pres

_SOC_STEP, _PRES_STEP, _FIRST_POLL_STEP = range(3)


class Schedule:
    def __init__(self, driver: Driver, plan: NetworkPlan, nodes: tuple[int, ...]) -> None:
        self._driver = driver
        self._plan = plan
        self._nodes = nodes
        self._steps = {node: step for step, node in enumerate(nodes, _FIRST_POLL_STEP)}

    def load(self) -> None:
        """Write the cycle, with no CN polled."""
        driver, plan, last = self._driver, self._plan, self._nodes[-1]
        driver.write(reg.CYCLE, plan.cycle_ns // CLOCK_NS)
        driver.write(reg.CYCLE_US, plan.cycle_ns // 1000)
        driver.write(reg.ASYNC_TIMEOUT, plan.async_timeout_ns // CLOCK_NS)
        driver.set_frame(reg.IDLE_FRAME, frames.SoA(), Kind.SOA)
        driver.set_step_frame(_SOC_STEP, frames.SoC(), Kind.SOC)
        driver.set_step_slot(_SOC_STEP, 0, node=0, last=False)
        self.set_own_payload(b"")
        if plan.chained:
            driver.set_step_slot(_PRES_STEP, plan.chain_timeout_ns, last, last=True)
            return
        driver.set_step_slot(_PRES_STEP, 0, node=0, last=False)
        for node, step in self._steps.items():
            driver.set_step_frame(step, None)
            driver.set_step_slot(step, plan.timeout_ns[node], node, last=node == last)

    def set_own_payload(self, extra: bytes) -> None:
        """What follows the interlock record in the MN's PRes."""
        self._driver.set_step_frame(_PRES_STEP, record_pres(extra), Kind.PRES_RECORD)

    def poll(self, node: int, mac: bytes, payload: bytes = b"") -> None:
        request = frames.PReq(destination=node, destination_mac=mac, payload=payload)
        self._driver.set_step_frame(self._steps[node], request, Kind.PREQ)

    def stop_polling(self, node: int) -> None:
        self._driver.set_step_frame(self._steps[node], None)


class Chain:
    """The time at which each chained CN sends, never later than the plan's.

    A node keeps its time while it is away. One whose predecessor has no time takes the plan's,
    which leaves room for every node before it. So no running node ever has to move.
    """

    def __init__(self, plan: NetworkPlan, nodes: tuple[int, ...]) -> None:
        self.times_ns: dict[int, int] = {}
        self._planned_ns = plan.chain_ns
        self._before = dict(zip(nodes[1:], nodes, strict=False))

    def fill_gaps(self) -> None:
        """After a take-over: share out the time before each running node among the absent ones."""
        nodes = list(self._planned_ns)
        known = {0: 0} | {nodes.index(node): time_ns for node, time_ns in self.times_ns.items()}
        for low, high in pairwise(sorted(known)):
            for place in range(low, high):
                share = (known[high] - known[low]) * (place - low) // (high - low)
                self.times_ns.setdefault(nodes[place], known[low] + share // CLOCK_NS * CLOCK_NS)

    def place(self, node: int, measured: tuple[int, int] | None) -> int | None:
        """The node's time, or None if its measurement contradicts the plant.

        `measured` is an earlier node of the line, and this node's SyncDelay after it.
        """
        time_ns = planned_ns = self._planned_ns[node]
        if measured:
            earlier, delay_ns = measured
            base_ns = self.times_ns.get(earlier, self._planned_ns[earlier])
            earliest_ns = base_ns + chain_step_ns(delay_ns)
            kept_ns = self.times_ns.get(node, planned_ns)
            if earliest_ns > min(planned_ns, kept_ns + CHAIN_GUARD_NS):
                return None
            if earlier == self._before[node]:
                time_ns = earliest_ns
        return self.times_ns.setdefault(node, time_ns)
