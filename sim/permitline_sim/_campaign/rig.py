"""Takes steps on a booted twin and on the model, and keeps their history.

It does to the twin only what a scenario can, so the steps replay the run to the clock.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf
from typing import TYPE_CHECKING, Any

from permitline._steps import FRAME_ACTIONS, frame_filter
from permitline.model import InterlockModel
from permitline.plant import MN_NODE
from permitline.scenario import Step

from .._startup import all_ready, boot_limit_ns, diagnostics
from ..twin import PinChange, Twin, TwinError
from .history import History, Hit, Order, Silence

if TYPE_CHECKING:
    from permitline_ps.application import Ticket

_POLL_NS = 2000
_SILENT_FRAMES = 3
"""A source that loses this many PRes in a row is lost for certain."""


@dataclass
class _Harm:
    """What is still to come on one direction of a cable."""

    left: int
    silence: Silence | None


class Rig:
    def __init__(self, twin: Twin, history: History) -> None:
        self.twin = twin
        self.plant = plant = twin.plant
        self.history = history
        self.cycle_ns = max(twin.cycles_ns.values())
        self.model = InterlockModel(plant)
        self._start_ns = twin.now_ns
        self._tickets: list[tuple[Order, Ticket]] = []
        self._harms: dict[tuple[str, int, int], _Harm] = {}
        for name in [s.name for s in plant.inputs] + [s.name for s in plant.outputs]:
            history.edges[name] = [-inf] * (twin.state(name) in ("fault", "inhibit"))
        twin.watch(self._on_change)

    @property
    def now_ns(self) -> int:
        return self.twin.now_ns - self._start_ns

    @property
    def harm_is_pending(self) -> bool:
        return bool(self._harms)

    def do(
        self, action: str, signal: str | None = None, modelled: bool = True, **more: Any
    ) -> None:
        step = Step(self.now_ns, action, signal, **more)
        self.history.steps.append(step)
        networks = [self.plant.input(signal).network] if signal else self.twin.cycles_ns
        managers = [name for name in networks if self.twin.node(name, MN_NODE).running]
        for network, ticket in zip(managers, self.twin.apply(step), strict=False):
            self.history.orders.append(Order(step, network))
            self._tickets.append((self.history.orders[-1], ticket))
        if modelled:
            self.model.apply(step)
        if action in FRAME_ACTIONS:
            self._expect_harm(step)
        elif action == "reset-fabric" and step.nodes != (MN_NODE,):
            # Its hub stops too, for as long as the reset lasts.
            hit = Hit(step.network or "", step.nodes[0], self.now_ns, self.now_ns + _POLL_NS)
            self.history.hits.append(hit)
        elif action in ("halt", "power-off") and step.nodes == (MN_NODE,):
            self._tickets = [each for each in self._tickets if each[0].network != step.network]

    def wait(self, time_ns: float) -> None:
        end_ns = self.now_ns + round(time_ns)
        while self.now_ns < end_ns:
            start_ns = self.now_ns
            busy = self._tickets or self._harms
            self.twin.run(min(_POLL_NS, end_ns - start_ns) if busy else end_ns - start_ns)
            self._poll(start_ns)

    def wait_for(self, condition: Callable[[], object], what: str) -> None:
        end_ns = self.now_ns + boot_limit_ns(self.twin)
        while not condition():
            if self.now_ns > end_ns:
                raise TwinError("\n".join([what, *diagnostics(self.twin, states=True)]))
            self.wait(4 * _POLL_NS)

    def await_commands(self) -> None:
        self.wait_for(lambda: not self._tickets, "a command was never answered")

    def await_service(self) -> None:
        self.wait_for(self.in_service, "the nodes did not return to service")

    def in_service(self) -> bool:
        return all_ready(self.twin) and all(node.application.ready for node in self.twin.nodes)

    def note_verdict(self) -> None:
        self.model.advance(self.now_ns - self.model.time_ns)
        self.history.verdicts.append((self.now_ns, self.model.outputs()))

    def _on_change(self, change: PinChange) -> None:
        self.history.edges.setdefault(change.signal, [-inf]).append(change.time_ns - self._start_ns)

    def _expect_harm(self, step: Step) -> None:
        network, (a, b) = step.network or "", step.nodes
        chain, source = self.plant.network(network).chain, frame_filter(step.frame)[1]
        silence = None
        is_run = step.action in ("drop", "stale") and (step.count or 0) >= _SILENT_FRAMES
        if is_run and source and (step.frame or "").startswith("pres"):
            start = chain.index(b)
            listeners = chain[start:] if chain.index(a) < start else chain[: start + 1]
            silence = Silence(network, source, listeners, 0)
        # With two requests on one link, there is no telling which of them a frame fell to.
        alone = (network, a, b) not in self._harms
        left = self.twin.link(network, a, b).pending
        self._harms[network, a, b] = _Harm(left, silence if alone else None)

    def _poll(self, since_ns: int) -> None:
        for order, ticket in self._tickets:
            if ticket.done:
                order.done_ns, order.error = self.now_ns, ticket.error
        self._tickets = [each for each in self._tickets if each[0].done_ns is None]
        for (network, a, b), harm in list(self._harms.items()):
            left = self.twin.link(network, a, b).pending
            beyond = max(a, b, key=self.plant.network(network).chain.index)
            # The frame is still on its way when it has begun to arrive.
            hit = Hit(network, beyond, since_ns, self.now_ns + _POLL_NS)
            self.history.hits += [hit] * (harm.left - left)
            if harm.silence and left < harm.left:
                self.history.silences.append(replace(harm.silence, time_ns=self.now_ns))
                harm.silence = None
            harm.left = left
            if not left:
                del self._harms[network, a, b]
