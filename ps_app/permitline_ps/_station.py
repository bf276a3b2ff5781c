"""One CN as the MN sees it: its boot, its supervision, and its boot again after any setback."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum

from permitline._fabric import words
from permitline._powerlink import frames, nmt
from permitline._powerlink.frames import IdentResponse, StatusResponse, SyncControl, SyncResponse
from permitline._powerlink.nmt import Order
from permitline._powerlink.wire import ISOCHRONOUS_STATES, Request, State

from . import _entries, _objects
from ._collector import Collector
from ._dispatcher import Dispatcher
from ._node import Node
from ._remote import Remote, Setback, misplaced
from ._schedule import Chain, Schedule
from ._slots import Priority, Slots
from ._waiting import Backoff, Steps, Wait
from .events import Event

_PROBLEMS = (
    *("absent", "foreign", "cabling", "configuration", "unresponsive", "state"),
    *("babble", "duplicate", "self-test", "tables"),
)
_MEASUREMENTS = 3
_DOWNLOADS = 3
_PREDECESSOR_CYCLES = 8
_FOLLOW_CYCLES = 5
_WAITING_MASK = 0x07
_SILENT_CYCLES = 2


class Stage(IntEnum):
    SOUGHT = 0
    IDENTIFIED = 1
    ANSWERING = 2
    CONFIGURED = 3
    IN_CYCLE = 4
    STARTED = 5


@dataclass
class Network:
    """What the stations of one boot share."""

    mn: Node
    slots: Slots
    schedule: Schedule
    dispatcher: Dispatcher
    collector: Collector
    chain: Chain
    short_wait_ns: int
    """How long the others wait for a node that may be absent."""
    stations: dict[int, Station] = field(default_factory=dict)


class Station:
    def __init__(self, network: Network, node: int) -> None:
        self.id = node
        self.stage = Stage.SOUGHT
        self.remote = Remote(node, network.slots, network.mn.plan)
        self._network = network
        self._mn = network.mn
        self._plan = network.mn.plan
        self._diagnostics = network.mn.diagnostics
        self._mac = b""
        self._peer = words.PEER.unpack(0)
        self._allowed: tuple[State, ...] = ()
        self._retries = self._slow_backoff()
        self._missed = 0
        """LOSS's count of missing PRes when the node was last seen well."""
        self.is_due = False
        """For a StatusRequest, which a silent twin of a running node answers too."""
        self.resuming = False
        """It was found running, and has not yet told its place in the chain."""

    @property
    def has_no_turn(self) -> bool:
        """No PRes of it is due. One whose application has stopped may still be in the chain."""
        left_in_chain = self._plan.chained and self.remote.state in ISOCHRONOUS_STATES
        return self.stage is Stage.SOUGHT and not left_in_chain

    # What the fabric reports

    def hear(self, peer: int) -> None:
        """The PEER word may be older than this boot until the node has been seen to change."""
        self._peer = words.PEER.unpack(peer)
        if not self._allowed:
            return
        state = self.remote.state = nmt.state_of(self._peer.state)
        if state not in self._allowed:
            self.remote.interrupt(Setback("state", f"it went to {state.name} unasked"))

    def check_loss(self, loss: int) -> None:
        flags = words.LOSS.unpack(loss)
        if flags.tripped:
            # The fabric goes on counting, so this does not depend on how soon the ARM looks.
            cycles = max((flags.cumulative - self._missed) % (1 << 16), _SILENT_CYCLES)
            time_ns = self._mn.clock.now_ns() - cycles * self._plan.cycle_ns
            self._network.collector.lost(self.id, "its PRes stopped coming", time_ns, silent=True)
            self.remote.interrupt(Setback("absent", "its PRes stopped coming"))
        elif flags.surplus:
            self.remote.interrupt(Setback("babble", "several PRes with its id came in one cycle"))
        elif not flags.count:
            self._missed = flags.cumulative

    def check_running(self, fall: Event | None) -> None:
        """`fall` is that of an output, which may have followed from the end of valid data."""
        text = "its data is not valid: its application has stopped, or its engine has a fault"
        halted = self.stage is Stage.STARTED and not self._peer.ready
        self._diagnostics.set("halted", self.id, halted, text)
        if halted:
            time_ns = fall.time_ns if fall else None
            if fall and fall.node != self.id:
                # No other node acts sooner than this after a node's stop.
                time_ns = fall.time_ns - self._plan.cycle_ns
            self._network.collector.lost(self.id, text, time_ns)
        elif self.stage is Stage.STARTED and not (self.resuming or self.remote.is_interrupted):
            self._network.collector.running(self.id)

    def take_over(self, peer: int, loss: int, watched: bool) -> None:
        """Keep a node that is running where it is. Any other is booted as usual."""
        self._peer, flags = words.PEER.unpack(peer), words.LOSS.unpack(loss)
        self._mac = self._mn.mac_of(self.id)
        self.stage = Stage.IN_CYCLE
        self._missed = flags.cumulative
        if not watched or flags.tripped or flags.surplus or self._peer.state != State.OPERATIONAL:
            self.withdraw("")
            return
        self.resuming = True
        self.stage = Stage.STARTED
        self.remote.state = State.OPERATIONAL
        self._allowed = (State.OPERATIONAL,)
        self._admit()
        self._network.dispatcher.mark_started(self.id)

    # The task

    def run(self) -> Steps[None]:
        while True:
            try:
                if self.resuming:
                    yield from self._resume()
                else:
                    yield from self._configure()
                    yield from self._enter_cycle()
                    yield from self._start()
                yield from self._supervise()
            except Setback as setback:
                yield from self._fall_back(setback)

    def withdraw(self, reason: str) -> None:
        if self.stage >= Stage.IN_CYCLE:
            self._mn.driver.watch(self.id, False)
            if not self._plan.chained:
                self._network.schedule.stop_polling(self.id)
        self._network.dispatcher.leave(self.id, reason)
        self._network.collector.lost(self.id, reason)
        self._network.collector.known.discard(self.id)
        self.remote.forget_path()
        self.stage = Stage.SOUGHT
        self.resuming = False
        self._allowed = ()

    def _fall_back(self, setback: Setback) -> Steps[None]:
        may_be_chained = self._plan.chained and self.stage >= Stage.CONFIGURED
        self.withdraw(setback.text or "it went silent")
        self.remote.forget_interruption()
        if setback.name:
            self._diagnostics.report(setback.name, self.id, setback.text)
        if setback.name == "duplicate":
            self._diagnostics.clear(self.id, "babble", "state", "absent", "cabling")
        if setback.name == "absent":
            self.remote.state = State.OFF
        if may_be_chained:
            self._network.slots.invite(self._sync_request(SyncControl.STOP))
        if setback.reset:
            yield from self.remote.order(Order.RESET_NODE)
        yield Wait(timeout_ns=self._retries.pause_ns())

    def _resume(self) -> Steps[None]:
        """Learn what the last application knew: the node's time in the chain, and its path."""
        remote = self.remote
        if self._plan.chained:
            reply = yield from remote.ask(self._sync_request(SyncControl(0)), SyncResponse)
            self._network.chain.times_ns[self.id] = reply.time_ns
        self.resuming = False
        self._network.collector.running(self.id)
        yield from self._time_path()

    def _time_path(self) -> Steps[None]:
        while not self.remote.path_ns:
            yield from self.remote.ask(self.remote.invite(Request.STATUS), StatusResponse)

    def _slow_backoff(self) -> Backoff:
        return Backoff(self._plan.cycle_ns // 4, self._plan.cycle_ns, growth=1.25)

    # Up to PRE_OPERATIONAL_1

    def _configure(self) -> Steps[None]:
        remote = self.remote
        values = _objects.configuration(self._plan, self._mn.identity)
        stamp = (values[_objects.CONFIGURATION_DATE], values[_objects.CONFIGURATION_TIME])
        for attempt in range(_DOWNLOADS):
            ident = yield from self._identify()
            yield from self._reset_exceptions()
            # The handshake shows that the node has worked through all that was sent before it.
            # Only an identity taken after it can prove the configuration.
            if attempt or (ident.configuration_date, ident.configuration_time) == stamp:
                ident = yield from self._identify()
            if (ident.configuration_date, ident.configuration_time) == stamp:
                self.stage = Stage.CONFIGURED
                return
            yield from remote.download(values)
            yield from remote.order(Order.RESET_CONFIGURATION)
        raise Setback("configuration", "it does not keep the configuration that it is given")

    def _identify(self) -> Steps[IdentResponse]:
        remote, pauses = self.remote, self._slow_backoff()
        invite = remote.invite(Request.IDENT)
        priority = Priority.SEARCH if self.stage is Stage.SOUGHT else Priority.BOOT
        ident = yield from remote.ask_once(invite, IdentResponse, priority)
        while ident is None:
            remote.state = State.OFF
            if pauses.paused_ns > self._network.short_wait_ns:
                self.stage = Stage.SOUGHT
                self._retries = self._slow_backoff()
                self._diagnostics.clear(self.id, "halted")
                text = "it does not answer: it is off, cut off, or farther than the plant states"
                self._diagnostics.report("absent", self.id, text)
            yield from remote.wait(timeout_ns=pauses.pause_ns())
            ident = yield from remote.ask_once(invite, IdentResponse, Priority.SEARCH)
        self._diagnostics.clear(self.id, "absent")

        if ident.vendor_word != self._mn.identity:
            identities = f"{ident.vendor_word:#010x}, not {self._mn.identity:#010x}"
            text = f"it runs another configuration: its network identity is {identities}"
            raise Setback("foreign", text, reset=False)
        if remote.state not in (State.PRE_OPERATIONAL_1, State.PRE_OPERATIONAL_2):
            if self._retries.paused_ns > self._network.short_wait_ns + self._mn.plant.watchdog_ns:
                raise Setback("unresponsive", "its application does not follow ResetNode")
            raise Setback()
        self._mac = ident.source_mac
        self.stage = max(self.stage, Stage.IDENTIFIED)
        return ident

    def _reset_exceptions(self) -> Steps[None]:
        yield from self._signal_exception_reset(1)
        self.stage = Stage.ANSWERING
        yield from self._signal_exception_reset(0)

    def _signal_exception_reset(self, flag: int) -> Steps[None]:
        yield from self.remote.ask_until(
            self.remote.invite(Request.STATUS, exception_reset=flag),
            StatusResponse,
            lambda status: status.exception_clear == flag,
            "answer a StatusRequest",
        )

    # PRE_OPERATIONAL_2

    def _enter_cycle(self) -> Steps[None]:
        remote = self.remote
        yield from remote.wait(lambda: self._mn.state in ISOCHRONOUS_STATES)
        yield from remote.ask_until(
            remote.invite(Request.STATUS),
            StatusResponse,
            lambda status: status.state == State.PRE_OPERATIONAL_2,
            "enter PRE_OPERATIONAL_2",
        )
        yield from self._time_path()
        self._check_order()
        if self._plan.chained:
            yield from self._join_chain()
        else:
            self._network.schedule.poll(self.id, self._mac)
        self._mn.driver.watch(self.id, True)
        self.stage = Stage.IN_CYCLE
        pauses = self._follow_backoff()
        while not self._shows(State.PRE_OPERATIONAL_2)():
            yield from remote.pause(pauses, "send a PRes", self._shows(State.PRE_OPERATIONAL_2))

    def _check_order(self) -> None:
        """Cables that the plant overstates can hide a wrong order from the replies' time limit."""
        stations, own_ns = list(self._network.stations.values()), self.remote.path_ns
        place = stations.index(self)
        for other in stations[:place]:
            if other.stage >= Stage.IDENTIFIED and other.remote.path_ns > own_ns:
                raise misplaced(f"it is nearer to the MN than node {other.id}")
        for other in stations[place + 1 :]:
            if other.stage >= Stage.IN_CYCLE and 0 < other.remote.path_ns < own_ns:
                raise misplaced(f"it is farther from the MN than node {other.id}")

    def _join_chain(self) -> Steps[None]:
        chain, plan = self._network.chain, self._plan
        measured = yield from self._measure()
        if measured and self.id not in chain.times_ns:
            yield from self.remote.wait(
                lambda: measured[0] in chain.times_ns, _PREDECESSOR_CYCLES * plan.cycle_ns
            )
        time_ns = chain.place(self.id, measured)
        if time_ns is None:
            assert measured
            raise misplaced(f"it hears node {measured[0]} reply only after {measured[1]} ns")
        request = self._sync_request(
            SyncControl.START | SyncControl.TIME | SyncControl.FALL_BACK,
            time_ns=time_ns,
            fall_back_ns=plan.cycle_ns + plan.soc_tolerance_ns,
        )
        # A response is prepared in advance, so it is the repeat that verifies the first request.
        yield from self.remote.ask_until(
            request,
            SyncResponse,
            lambda reply: reply.status & SyncControl.START and reply.time_ns == time_ns,
            "take its place in the chain",
        )

    def _measure(self) -> Steps[tuple[int, int] | None]:
        """The nearest node before this one that answers, and this one's SyncDelay after it."""
        slots, stations = self._network.slots, list(self._network.stations.values())
        before = stations[: stations.index(self)]
        for earlier in reversed(before):
            for _ in range(_MEASUREMENTS):
                if earlier.stage is Stage.SOUGHT:
                    break
                # Asked for together, so that no other SyncRequest comes between them.
                first = slots.invite(earlier._sync_request(SyncControl(0)))
                second = slots.invite(self._sync_request(SyncControl(0)))
                reply = yield from self.remote.reply_to(second, SyncResponse)
                if first.reply and reply and reply.sync_node == earlier.id:
                    return earlier.id, reply.sync_delay_ns
            else:
                if first.reply:
                    raise Setback("cabling", f"it does not hear node {earlier.id}", reset=False)
        return None

    def _sync_request(
        self, control: SyncControl, time_ns: int = 0, fall_back_ns: int = 0
    ) -> frames.SyncRequest:
        return frames.SyncRequest(
            target=self.id,
            control=control | SyncControl.MAC,
            target_mac=self._mac,
            time_ns=time_ns,
            fall_back_ns=fall_back_ns,
        )

    # On to OPERATIONAL

    def _start(self) -> Steps[None]:
        remote, dispatcher = self.remote, self._network.dispatcher
        yield from self._move(Order.ENABLE_READY_TO_OPERATE, State.READY_TO_OPERATE)
        self._admit()
        yield from remote.wait(
            lambda: dispatcher.is_current(self.id) and self._mn.state is State.OPERATIONAL
        )
        yield from self._move(Order.START_NODE, State.OPERATIONAL)
        # A reset that follows at once must find this node's data valid on every other node.
        yield from remote.wait(timeout_ns=2 * self._plan.cycle_ns)
        dispatcher.mark_started(self.id)
        self.stage = Stage.STARTED
        self._retries = self._slow_backoff()
        self._diagnostics.clear(self.id, *_PROBLEMS)
        self._diagnostics.note(f"node {self.id} is OPERATIONAL")
        self._network.collector.running(self.id)

    def _admit(self) -> None:
        lag = Setback("unresponsive", "its application does not acknowledge commands")
        remote = self.remote
        self._network.dispatcher.admit(self.id, lambda: remote.interrupt(lag), remote.path_ns)

    def _move(self, order: Order, state: State) -> Steps[None]:
        self._allowed = (nmt.state_of(self._peer.state), state)
        pauses = self._follow_backoff()
        while not self._shows(state)():
            yield from self.remote.order(order)
            yield from self.remote.pause(pauses, f"enter {state.name}", self._shows(state))
            if not self._shows(state)():
                # A node that refuses says why.
                yield from self.remote.ask(self.remote.invite(Request.STATUS), StatusResponse)
        self._allowed = (state,)

    def _follow_backoff(self) -> Backoff:
        return Backoff(_FOLLOW_CYCLES * self._plan.cycle_ns, self._plan.cycle_ns)

    def _shows(self, state: State) -> Callable[[], bool]:
        return lambda: self._peer.state == state

    def _supervise(self) -> Steps[None]:
        """Let the node send what it has queued. Only a setback ends this."""
        remote = self.remote
        while True:
            yield from remote.wait(lambda: self.is_due or self._peer.request & _WAITING_MASK)
            if self.is_due:
                self.is_due = False
                ask = remote.ask_once(
                    remote.invite(Request.STATUS), StatusResponse, Priority.SEARCH
                )
                yield from ask
                continue
            invite = remote.invite(Request.UNSPECIFIED)
            reply = yield from remote.ask_once(invite, frames.Data, Priority.SEARCH)
            if reply and reply.service == _entries.SERVICE:
                yield from self._take_report(reply.data)
            else:
                yield from remote.wait(timeout_ns=2 * self._plan.cycle_ns)

    def _take_report(self, data: bytes) -> Steps[None]:
        network = self._network
        if network.dispatcher.has_left(self.id):
            # What it missed is void: a reset must not clear a latch that was set after it.
            network.dispatcher.leave(self.id, "its application was restarted")
            self._admit()
            network.dispatcher.mark_started(self.id)
        if receipt := network.collector.receive(self.id, data, self.remote.path_ns):
            # Behind the other nodes' reports it would come so late that this one is sent again.
            slot = network.slots.send(receipt.frame(self.id), Priority.BOOT)
            yield from self.remote.wait(lambda: slot.done)
