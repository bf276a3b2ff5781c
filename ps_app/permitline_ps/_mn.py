"""The managing node: its NMT machine, and the tasks that boot and supervise the CNs."""

from __future__ import annotations

from itertools import cycle

from permitline._fabric import registers as reg
from permitline._fabric import words
from permitline._powerlink import frames, nmt
from permitline._powerlink.nmt import Event, Order
from permitline._powerlink.wire import MN, State
from permitline._units import SECOND

from ._collector import Collector
from ._dispatcher import TOO_LATE, Dispatcher
from ._driver import Irq
from ._line import LineWatch
from ._node import THRESHOLD, Node
from ._remote import misplaced, unfitness
from ._schedule import Chain, Schedule
from ._slots import Priority, Slots
from ._station import Network, Stage, Station
from ._waiting import Backoff, Steps, Task, Wait
from .bus import real_time_ns
from .events import EventLog

_CAUSES = Irq.INBOX | Irq.SLOT_DONE | Irq.PEER | Irq.PEER_FAULT | Irq.DLL_FAULT
_LISTEN_CYCLES = 3
_EMPTY_INVITES = 10
_SHORT_WAIT_NS = 400_000
_STATE_CYCLES = 2


class ManagingNode:
    """Every CN is optional: the cycle starts, and goes on, with those that are there."""

    def __init__(self, node: Node, log: EventLog) -> None:
        self._node = node
        self._driver = node.driver
        self._cycle_ns = node.plan.cycle_ns
        self._slots = Slots(node.driver)
        self._schedule = Schedule(node.driver, node.plan, node.network.nodes)
        self.collector = Collector(node, log)
        self.dispatcher = Dispatcher(node, self._slots, self.collector)
        self._line = LineWatch(node.network.chain, node.diagnostics)
        self._short_wait_ns = max(_SHORT_WAIT_NS, self._cycle_ns)
        self._stations = self._new_stations()
        self._rota = cycle(node.network.nodes)
        self._tasks: list[Task] = []
        self._peers: dict[int, int] = {}
        self._in_cycle: set[int] = set()
        """The nodes that had a turn to send a PRes when `_peers` was read."""

    @property
    def node_states(self) -> dict[int, State]:
        return {node: station.remote.state for node, station in self._stations.items()}

    @property
    def all_started(self) -> bool:
        return all(station.stage is Stage.STARTED for station in self._stations.values())

    def start(self) -> None:
        if self._node.state is State.OPERATIONAL:
            self._take_over()
            return
        self._driver.write(reg.THRESHOLDS, cycle_exceeded=THRESHOLD)
        self._driver.write(reg.LOSS_THRESHOLD, THRESHOLD)
        self._begin(self._node.state, "the MN's fabric was reset")

    def _take_over(self) -> None:
        driver, stations = self._driver, self._stations
        self._node.enter(State.OPERATIONAL, _CAUSES)
        self._slots.paused = True
        self.dispatcher.take_over()
        self.collector.running(MN)
        self._peers = driver.read_rows(reg.PEERS, stations)
        losses, watched = driver.read_rows(reg.LOSSES, stations), driver.watched(stations)
        for node, station in stations.items():
            station.take_over(self._peers[node], losses[node], node in watched)
        self._tasks = [Task(self._resume())]

    def _resume(self) -> Steps[None]:
        stations = list(self._stations.values())
        others = [station for station in stations if not station.resuming]
        # The last application's slots, and the replies to them, must not be taken for ours.
        while self._driver.queued:
            yield Wait(timeout_ns=self._cycle_ns)
            self._slots.collect()
        yield Wait(timeout_ns=self._cycle_ns)
        self._slots.collect()
        self._slots.paused = False
        self._tasks += [Task(station.run()) for station in stations if station not in others]
        for station in others:
            self._slots.send(frames.NmtCommand(destination=station.id, command=Order.RESET_NODE))
        yield Wait(lambda: not any(station.resuming for station in stations))
        self._chain.fill_gaps()
        self._tasks += [Task(station.run()) for station in others]

    def stalled(self) -> None:
        self.dispatcher.refuse_submitted(TOO_LATE)

    def serve(self, causes: Irq, routine: bool) -> int:
        if causes & Irq.DLL_FAULT and self._driver.read(reg.DLL_FAULT):
            self._node.diagnostics.report("cycle", MN, "the cycle's frames outlast the cycle")
            self._restart(Event.ERROR, "its cycle was exceeded")
        sending = (self._node.state, Event.OTHER_MN) in nmt.MN
        if causes & Irq.PEER_FAULT and sending and self._hears_other_mn():
            self._restart(Event.OTHER_MN, "it heard another MN")
        if causes & (Irq.INBOX | Irq.SLOT_DONE):
            for frame in self._slots.collect():
                self._name_stray(frame)
        if routine or causes & Irq.PEER:
            self._read_peers()
        if routine or causes & Irq.PEER_FAULT:
            watched = [n for n, each in self._stations.items() if each.stage >= Stage.IN_CYCLE]
            for node, loss in self._driver.read_rows(reg.LOSSES, watched).items():
                self._stations[node].check_loss(loss)
        self._collect_own()
        fall, self.collector.fall = self.collector.fall, None
        if fall:
            # No interrupt tells that a node's data is no longer valid, but a trip may be its sign.
            self._read_peers()
        if routine or fall:
            for station in self._stations.values():
                station.check_running(fall)
        if routine:
            self._look_at_line()

        now_ns = self._node.bus.now_ns()
        while True:
            due_ns = self.dispatcher.serve(now_ns)
            if not sum(task.advance(now_ns) for task in list(self._tasks)):
                break
        self._slots.fill()
        if self.collector.fall:
            return now_ns
        return min(due_ns, self.collector.serve(now_ns), *(task.due_ns for task in self._tasks))

    def _collect_own(self) -> None:
        recorder = self._node.recorder
        if recorder.entries:
            self.collector.take(MN, recorder.entries)
            recorder.confirm(len(recorder.entries))

    def _look_at_line(self) -> None:
        counters = {**self.collector.counters, MN: self._node.counters}
        running = [n for n, each in self._stations.items() if each.stage is Stage.STARTED]
        self._line.look(counters, running)
        self._stations[next(self._rota)].is_due = True
        who = self._node.intruder("twin")
        self._node.diagnostics.set("duplicate", MN, bool(who), f"{who} uses this node id too")

    def _new_stations(self) -> dict[int, Station]:
        node = self._node
        self._chain = Chain(node.plan, node.network.nodes)
        parts = (self._slots, self._schedule, self.dispatcher, self.collector, self._chain)
        shared = Network(node, *parts, self._short_wait_ns)
        shared.stations = {cn: Station(shared, cn) for cn in node.network.nodes}
        return shared.stations

    def _read_peers(self) -> None:
        peers = self._driver.read_rows(reg.PEERS, self._stations)
        for node, peer in peers.items():
            station, before = self._stations[node], self._peers.get(node)
            if peer != before:
                station.hear(peer)
            if before is not None and station.has_no_turn and node not in self._in_cycle:
                frames_sent = words.PEER.unpack(peer).frames - words.PEER.unpack(before).frames
                self._line.out_of_turn(node, frames_sent % (1 << words.PEER["frames"].width))
        self._peers = peers
        self._in_cycle = {n for n, each in self._stations.items() if not each.has_no_turn}

    def _name_stray(self, frame: frames.Frame) -> None:
        station = self._stations.get(frame.source)
        is_reply = isinstance(frame, frames.IdentResponse | frames.StatusResponse)
        may_be_late = is_reply and station and station.stage < Stage.IN_CYCLE
        if station and station.stage is Stage.SOUGHT and isinstance(frame, frames.IdentResponse):
            text = misplaced("its reply comes after the slot has ended").text
            self._node.diagnostics.report("cabling", frame.source, text)
        elif station and station.stage is Stage.STARTED and (setback := unfitness(frame)):
            station.remote.interrupt(setback)
        elif not (self._slots.paused or may_be_late):
            self._line.out_of_turn(frame.source)

    def _hears_other_mn(self) -> bool:
        if who := self._node.intruder("manager"):
            self._node.diagnostics.report("second-mn", MN, f"{who} acts as an MN too")
        return bool(who)

    # NMT

    def _follow(self, event: Event) -> None:
        self._node.enter(nmt.MN[self._node.state, event], _CAUSES)

    def _restart(self, event: Event, cause: str) -> None:
        """Stop the cycle and boot every CN again."""
        state = nmt.MN.get((self._node.state, event), State.RESET_COMMUNICATION)
        self._begin(state, cause)

    def _begin(self, state: State, cause: str) -> None:
        self._node.enter(State.NOT_ACTIVE, _CAUSES)
        self.collector.lost(MN, cause)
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
        if not node.sound:
            return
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

        yield from self._start_cycle()
        while node.state is not State.OPERATIONAL:
            self._follow(Event.DONE)
            yield Wait(timeout_ns=_STATE_CYCLES * self._cycle_ns)
        node.diagnostics.clear(MN, "cycle", "second-mn")
        self.collector.running(MN)

    def _start_cycle(self) -> Steps[None]:
        """From a silent line the first SoC leaves at once, so NetTime starts at the real time."""
        driver = self._driver
        self._slots.paused = True
        yield Wait(lambda: self._slots.is_idle)
        driver.write(reg.NMT_STATE, State.NOT_ACTIVE)
        driver.settle(reg.TX_ACTIVE, length=0)
        seconds, nanoseconds = divmod(real_time_ns(driver.bus), SECOND)
        driver.write(reg.NET_TIME, seconds=seconds % (1 << 32), nanoseconds=nanoseconds)
        self._follow(Event.DONE)
        self._slots.paused = False
        yield Wait(timeout_ns=_STATE_CYCLES * self._cycle_ns)
        self._node.clock.restart()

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
