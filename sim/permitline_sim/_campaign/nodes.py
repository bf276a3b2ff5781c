"""What a history means for the nodes of one network: who is out, and who got which command.

It follows docs/scenarios.md and the stated bounds, and looks at nothing inside a node.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from math import inf

from permitline._fabric.compiler import compile_node, compiled_plan
from permitline._fabric.tables import Setting
from permitline._response import responses
from permitline._steps import FRAME_ACTIONS
from permitline.plant import MN_NODE, Network
from permitline.scenario import Step

from .._startup import COMMAND_CYCLES
from .history import History, Hit, Order
from .spans import NEVER, Maybe, Span, Spans, latch

APART_CYCLES = 10
"""Frames that are harmed this far apart count as single: POWERLINK's counters forget one in 8."""
TAKE_OVER_NS = 100_000
"""On the twin, for a new application to read the tables back and go on."""

_STOP_NS = 1000
"""From a flipped row in use, or a reset, to the node's outputs. A small table's pass is less."""
_WRITE_NS = 200
"""A ticket can be done while its last write is still on the bus."""


@dataclass(frozen=True)
class Delivery:
    """A command takes effect at a node in this span, if at all."""

    step: Step
    start_ns: float
    end_ns: float
    certain: bool


def _spans() -> dict[int, Spans]:
    return defaultdict(lambda: NEVER)


class Nodes:
    """Each map is by node id."""

    def __init__(self, history: History, network: Network) -> None:
        self._history = history
        self._plant = plant = history.plant
        self._network = network
        self._hops = responses(plant).hops[network.name]
        self.cycle_ns = compiled_plan(plant, network.name).cycle_ns
        self.out = _spans()
        """It may not be running, or not be heard."""
        self.halted = _spans()
        self.blind = _spans()
        """It has lost its memory, and may not yet be watching its inputs."""
        self.unsteady = _spans()
        """Its tables may be being loaded, and meanwhile its filters are short."""
        self.stops: dict[int, list[tuple[float, Span]]] = defaultdict(list)
        """The time of each cause that must stop it, and when it surely is stopped."""
        self._mute: dict[int, list[Span]] = defaultdict(list)
        self._deaf = _spans()
        self.harmed = Spans((hit.start_ns, hit.end_ns) for hit in self._hits())
        self.singles: list[Hit] = []
        self._steps = [step for step in history.steps if step.network == network.name]
        for step in self._steps:
            self._note(step)
        self._note_bursts()
        self._modes = self._network_modes()
        for step in self._steps:
            if step.action == "upset" and self._is_in_use(step):
                self._stop(step.nodes[0], step.time_ns, _STOP_NS)

    # Outages

    def _beyond(self, node: int) -> tuple[int, ...]:
        chain = self._network.chain
        return chain[chain.index(node) :]

    def _far_end(self, step: Step) -> int:
        return max(step.nodes, key=self._network.chain.index)

    def _ended_ns(self, step: Step, *actions: str) -> float:
        later = self._steps[self._steps.index(step) :]
        ends = (s for s in later if s.action in actions and set(s.nodes) == set(step.nodes))
        return next((s.time_ns for s in ends), inf)

    def _until_recovery(self, time_ns: float) -> Spans:
        return Spans([(time_ns, self._history.recovery_after(time_ns))])

    def _stop(self, node: int, cause_ns: float, bound_ns: float, end_ns: float = 0) -> None:
        start_ns = cause_ns + bound_ns
        self.stops[node].append((cause_ns, (start_ns, max(end_ns, start_ns + 1))))

    def _note(self, step: Step) -> None:
        now_ns, node, outage = step.time_ns, step.nodes[0], self._until_recovery(step.time_ns)
        if step.action == "cut":
            self._cut_off(self._beyond(self._far_end(step)), now_ns, self._ended_ns(step, "mend"))
        elif step.action in ("power-off", "reset-fabric"):
            powered = step.action == "reset-fabric"
            # No node is booted again within four cycles.
            end_ns = (now_ns if powered else self._ended_ns(step, "power-on")) + 4 * self.cycle_ns
            for spans in (self.out, self.blind, self.unsteady):
                spans[node] |= outage
            self._stop(node, now_ns, _STOP_NS * powered, 0 if powered else end_ns)
            self._mute[node].append((now_ns + _STOP_NS * powered, end_ns + _STOP_NS))
            if node == MN_NODE:
                self._cut_off(self._network.nodes, now_ns, end_ns - 2 * self.cycle_ns)
            elif not powered:
                self._cut_off(self._beyond(node)[1:], now_ns, end_ns - 4 * self.cycle_ns)
        elif step.action == "halt":
            self._note_halt(node, now_ns, self._ended_ns(step, "power-on"))
        elif step.action == "upset" and step.memory != "bypass" and not self._is_spare(step):
            self.out[node] |= outage
            self.unsteady[node] |= outage
        elif step.action in FRAME_ACTIONS and (step.count or 0) > 1:
            for each in self._beyond(self._far_end(step)):
                self.out[each] |= outage

    def _cut_off(self, nodes: tuple[int, ...], start_ns: float, end_ns: float) -> None:
        for node in nodes:
            self.out[node] |= self._until_recovery(start_ns)
            self._mute[node].append((start_ns, end_ns))
            if start_ns + (bound_ns := self._hops.cut_off_ns(node)) < end_ns:
                self._stop(node, start_ns, bound_ns, end_ns)
                self._deaf[node] |= Spans([(start_ns, end_ns)])

    def _note_halt(self, node: int, start_ns: float, end_ns: float) -> None:
        watchdog_ns = self._plant.watchdog_ns
        self.halted[node] |= Spans([(start_ns, end_ns + TAKE_OVER_NS)])
        self._deaf[node] |= Spans([(start_ns, end_ns)])
        # It is kicked four times a period, so the last kick can be a quarter of one old.
        if (earliest_ns := start_ns + 0.7 * watchdog_ns) < end_ns + TAKE_OVER_NS:
            self.out[node] |= Spans([(earliest_ns, self._history.recovery_after(end_ns))])
        if start_ns + (bound_ns := self._hops.watchdog_ns(watchdog_ns)) < end_ns:
            self._stop(node, start_ns, bound_ns, end_ns)
            self._mute[node].append((start_ns + bound_ns, end_ns))

    def _hits(self) -> list[Hit]:
        return [hit for hit in self._history.hits if hit.network == self._network.name]

    def _note_bursts(self) -> None:
        apart_ns, hits = APART_CYCLES * self.cycle_ns, self._hits()
        for hit in hits:
            if sum(abs(other.start_ns - hit.start_ns) < apart_ns for other in hits) == 1:
                self.singles.append(hit)
                continue
            for node in self._beyond(hit.beyond):
                self.out[node] |= self._until_recovery(hit.start_ns)

    def _is_spare(self, step: Step) -> bool:
        """A row past the end of a rule table, whose upset must have no effect."""
        tables = compile_node(self._plant, self._network.name, step.nodes[0])
        rows = {"local": tables.local_rows, "network": tables.network_rows}
        return (step.row or 0) >= rows.get(step.memory or "", inf)

    def _is_in_use(self, step: Step) -> bool:
        row = step.row or 0
        if step.memory != "settings":
            return step.memory in ("local", "network") and not self._is_spare(step)
        if row < Setting.MODE_BYPASS:
            return row <= Setting.READBACK
        modes = list(self.modes(step.nodes[0]).values())[row - Setting.MODE_BYPASS :]
        return bool(modes) and modes[0].sure.covers(step.time_ns, step.time_ns + _STOP_NS)

    # Commands

    def absent(self, node: int) -> Spans:
        """A command may not reach it."""
        spans = self.out[node] | self.out[MN_NODE]
        for start_ns, _ in self.halted[node] | self.halted[MN_NODE]:
            spans |= self._until_recovery(start_ns)
        return spans

    def deliveries(self, node: int) -> list[Delivery]:
        orders = (order for order in self._history.orders if order.network == self._network.name)
        absent = self.absent(node)
        return [found for order in orders if (found := self._delivery(order, node, absent))]

    def _delivery(self, order: Order, node: int, absent: Spans) -> Delivery | None:
        start_ns = order.step.time_ns
        limit_ns = start_ns + COMMAND_CYCLES * self.cycle_ns
        done_ns = limit_ns if order.done_ns is None else order.done_ns + _WRITE_NS
        if not absent.meets(start_ns, min(done_ns, limit_ns)):
            return Delivery(order.step, start_ns, min(done_ns, limit_ns), True)
        if self._deaf[node].covers(start_ns, start_ns + 4 * self.cycle_ns):
            return None
        if order.done_ns is not None and not order.error:
            wiped = (self.blind[node] | self.blind[MN_NODE]).meets(start_ns, done_ns)
            return Delivery(order.step, start_ns, done_ns, not wiped)
        # A node that was given up on may still have the command in its inbox.
        return Delivery(order.step, start_ns, done_ns + 2 * self.cycle_ns, False)

    def latched(self, cause: Maybe, node: int, signal: str | None = None) -> Maybe:
        """A latch of this node, which a general reset clears, and so does one of `signal`."""
        resets = [
            each
            for each in self.deliveries(node)
            if each.step.action == "reset" and each.step.signal in (None, signal)
        ]
        possible = Spans((each.start_ns, each.end_ns) for each in resets)
        certain = [(each.start_ns, each.end_ns) for each in resets if each.certain]
        return latch(cause, possible | (self.blind[node] if signal else NEVER), certain)

    def stopped(self, node: int) -> Maybe:
        sure = Spans(span for _, span in self.stops[node])
        return self.latched(Maybe(sure, self.out[node] | sure), node)

    def losses(self, source: int, sink: int) -> list[tuple[float, Span]]:
        """The time of each cause, and when `sink` surely finds `source` silent."""
        bound_ns = self._hops.loss_ns(source, sink)
        found = [(start, (start + bound_ns, end)) for start, end in self._mute[source]]
        for each in self._history.silences:
            if (each.network, each.source) == (self._network.name, source):
                span = (each.time_ns + bound_ns, each.time_ns + bound_ns + 1)
                found += [(each.time_ns, span)] * (sink in each.listeners)
        return [(cause_ns, span) for cause_ns, span in found if span[0] < span[1]]

    def lost(self, source: int, sink: int) -> Maybe:
        sure = Spans(span for _, span in self.losses(source, sink))
        return self.latched(Maybe(sure, self.out[source] | self.out[sink] | sure), sink)

    def loss_ns(self, source: int, sink: int) -> float:
        return self._hops.loss_ns(source, sink)

    # Modes

    def _network_modes(self) -> dict[str, Spans]:
        """When each may be the MN's mode, or still that of a CN that follows the MN."""
        start_mode = self._plant.start_mode
        writes = [(-inf, -inf, start_mode, True)]
        for each in self.deliveries(MN_NODE):
            if each.step.mode:
                writes.append((each.start_ns, each.end_ns, each.step.mode, each.certain))
        for step in self._steps:
            # After a reset of its fabric, an MN has the mode only if its application has lasted.
            if step.action in ("power-off", "reset-fabric") and step.nodes == (MN_NODE,):
                writes.append((step.time_ns, step.time_ns, start_mode, step.action == "power-off"))
        writes.sort(key=lambda write: write[0])
        modes = dict.fromkeys(self._plant.modes, NEVER)
        for index, (start_ns, _, mode, _) in enumerate(writes):
            end_ns = min(
                (end for _, end, _, certain in writes[index + 1 :] if certain), default=inf
            )
            modes[mode] |= Spans([(start_ns, end_ns)])
        return modes

    def modes(self, node: int) -> dict[str, Maybe]:
        absent = self.absent(node)
        may = {mode: spans.through(absent) for mode, spans in self._modes.items()}
        may[self._plant.start_mode] |= self.blind[node]
        return {
            mode: Maybe(spans - Spans(s for m in may if m != mode for s in may[m]), spans)
            for mode, spans in may.items()
        }
