"""The managing node: its NMT machine, and the tasks that boot and supervise the CNs."""

from __future__ import annotations

from permitline._fabric import registers as reg
from permitline._powerlink import frames, nmt
from permitline._powerlink.nmt import Event, Order
from permitline._powerlink.wire import MN, State

from ._dispatcher import TOO_LATE, Dispatcher
from ._driver import Irq
from ._node import THRESHOLD, Node
from ._remote import misplaced
from ._schedule import Chain, Schedule
from ._slots import Priority, Slots
from ._station import Network, Stage, Station
from ._waiting import Backoff, Steps, Task, Wait

_CAUSES = Irq.INBOX | Irq.SLOT_DONE | Irq.PEER | Irq.PEER_FAULT | Irq.DLL_FAULT
_LISTEN_CYCLES = 3
_EMPTY_INVITES = 10
_SHORT_WAIT_NS = 400_000
_STATE_CYCLES = 2


class ManagingNode:
    """Every CN is optional: the cycle starts, and goes on, with those that are there."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._driver = node.driver
        self._cycle_ns = node.plan.cycle_ns
        self._slots = Slots(node.driver)
        self._schedule = Schedule(node.driver, node.plan, node.network.nodes)
        self.dispatcher = Dispatcher(node, self._slots)
        self._short_wait_ns = max(_SHORT_WAIT_NS, self._cycle_ns)
        self._stations = self._new_stations()
        self._tasks: list[Task] = []
        self._peers: dict[int, int] = {}

    @property
    def node_states(self) -> dict[int, State]:
        return {node: station.remote.state for node, station in self._stations.items()}

    @property
    def all_started(self) -> bool:
        return all(station.stage is Stage.STARTED for station in self._stations.values())

    def start(self) -> None:
        self._driver.write(reg.THRESHOLDS, cycle_exceeded=THRESHOLD)
        self._driver.write(reg.LOSS_THRESHOLD, THRESHOLD)
        self._schedule.load()
        self._tasks = [Task(self._boot())]

    def stalled(self) -> None:
        self.dispatcher.refuse_submitted(TOO_LATE)

    def serve(self, causes: Irq, routine: bool) -> int:
        if causes & Irq.DLL_FAULT and self._driver.read(reg.DLL_FAULT):
            self._node.diagnostics.report("cycle", MN, "the cycle's frames outlast the cycle")
            self._restart(Event.ERROR)
        sending = (self._node.state, Event.OTHER_MN) in nmt.MN
        if causes & Irq.PEER_FAULT and sending and self._hears_other_mn():
            self._restart(Event.OTHER_MN)
        if causes & (Irq.INBOX | Irq.SLOT_DONE):
            for frame in self._slots.collect():
                self._name_stray(frame)
        if routine or causes & Irq.PEER:
            self._read_peers()
        if routine or causes & Irq.PEER_FAULT:
            watched = [n for n, each in self._stations.items() if each.stage >= Stage.IN_CYCLE]
            for node, loss in self._driver.read_rows(reg.LOSSES, watched).items():
                self._stations[node].check_loss(loss)
        if routine:
            for station in self._stations.values():
                station.check_running()

        now_ns = self._node.bus.now_ns()
        while True:
            due_ns = self.dispatcher.serve(now_ns)
            if not sum(task.advance(now_ns) for task in list(self._tasks)):
                break
        self._slots.fill()
        return min(due_ns, *(task.due_ns for task in self._tasks))

    def _new_stations(self) -> dict[int, Station]:
        node = self._node
        chain = Chain(node.plan, node.network.nodes)
        shared = Network(
            node, self._slots, self._schedule, self.dispatcher, chain, self._short_wait_ns
        )
        shared.stations = {cn: Station(shared, cn) for cn in node.network.nodes}
        return shared.stations

    def _read_peers(self) -> None:
        peers = self._driver.read_rows(reg.PEERS, self._stations)
        for node, peer in peers.items():
            if peer != self._peers.get(node):
                self._stations[node].hear(peer)
        self._peers = peers

    def _name_stray(self, frame: frames.Frame) -> None:
        station = self._stations.get(frame.source)
        if station and station.stage is Stage.SOUGHT and isinstance(frame, frames.IdentResponse):
            text = misplaced("its reply comes after the slot has ended").text
            self._node.diagnostics.report("cabling", frame.source, text)

    def _hears_other_mn(self) -> bool:
        mac = self._node.intruder("manager")
        self._node.diagnostics.set("second-mn", MN, bool(mac), f"{mac} acts as an MN too")
        return bool(mac)

    # NMT

    def _follow(self, event: Event) -> None:
        self._node.enter(nmt.MN[self._node.state, event], _CAUSES)

    def _restart(self, event: Event) -> None:
        """Stop the cycle and boot every CN again."""
        state = nmt.MN.get((self._node.state, event), State.RESET_COMMUNICATION)
        self._node.enter(State.NOT_ACTIVE, _CAUSES)
        reason = "the MN restarted the network"
        for station in self._stations.values():
            station.withdraw(reason)
        self.dispatcher.restart(reason)
        self._slots.clear()
        self._driver.write(reg.DLL_FAULT, self._driver.read(reg.DLL_FAULT))
        self._stations = self._new_stations()
        self._peers = {}
        self._schedule.load()
        self._node.enter(state, _CAUSES)
        self._tasks = [Task(self._boot())]

    def _boot(self) -> Steps[None]:
        node = self._node
        while node.state in nmt.RESET_STATES:
            self._follow(Event.DONE)
        if node.state is State.NOT_ACTIVE:
            pauses = Backoff(_LISTEN_CYCLES * self._cycle_ns, self._cycle_ns)
            yield Wait(timeout_ns=pauses.pause_ns())
            while self._hears_other_mn():
                yield Wait(timeout_ns=pauses.pause_ns())
            self._follow(Event.SILENCE)

        # The empty invitations let CNs wake up, and end whatever an earlier cycle had begun.
        for _ in range(_EMPTY_INVITES):
            self._slots.invite(frames.SoA(), Priority.COMMAND)
        reset = self._slots.send(frames.NmtCommand(command=Order.RESET_NODE), Priority.COMMAND)
        yield Wait(lambda: reset.done)
        self._read_peers()
        self._tasks += [Task(station.run()) for station in self._stations.values()]
        yield from self._await_configuration()

        seconds, nanoseconds = divmod(node.bus.now_ns(), 1_000_000_000)
        self._driver.write(reg.NET_TIME, seconds=seconds % (1 << 32), nanoseconds=nanoseconds)
        while node.state is not State.OPERATIONAL:
            self._follow(Event.DONE)
            yield Wait(timeout_ns=_STATE_CYCLES * self._cycle_ns)
        node.diagnostics.clear(MN, "cycle")

    def _await_configuration(self) -> Steps[None]:
        """Stay in the reduced cycle, whose slots come quicker, while the CNs make headway."""
        stations = self._stations.values()
        best = -1

        def headway() -> int:
            return sum(station.stage for station in stations)

        def has_advanced() -> bool:
            return headway() > best

        while best < headway() < Stage.CONFIGURED * len(stations):
            best = headway()
            yield Wait(has_advanced, self._patience_ns())

    def _patience_ns(self) -> int:
        """The CNs share the slots, so each of them takes longer the more there are."""
        return self._short_wait_ns + 8 * len(self._stations) * self._node.plan.async_timeout_ns
