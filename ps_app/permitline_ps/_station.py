"""One CN as the MN sees it: its boot, its supervision, and its boot again after any setback."""

from __future__ import annotations

from collections.abc import Callable
from enum import IntEnum
from typing import TYPE_CHECKING

from permitline._fabric import words
from permitline._network.setup import NodeSetup
from permitline._powerlink import frames, nmt
from permitline._powerlink.frames import IdentResponse, StatusResponse
from permitline._powerlink.nmt import Order
from permitline._powerlink.wire import ISOCHRONOUS_STATES, MN, Request, State
from permitline._units import MS, SECOND

from ._configurator import Configurator
from ._exceptions import ExceptionWatch
from ._remote import FOLLOW_CYCLES, Remote, Setback
from ._slots import Priority
from ._traffic import Traffic
from ._waiting import NEVER, Backoff, Steps

if TYPE_CHECKING:
    from ._manager import Manager

PROBLEMS = (
    *("absent", "foreign", "identity", "cabling", "configuration", "unresponsive", "state"),
    *("babble", "duplicate", "self-test", "tables"),
)
PRES_STOPPED = "its PRes stopped coming"
_UPDATES = 4
_SLOW_RESETS = 10
"""Times the usual wait, for a CN that does not yet show what it was given."""
_LONGEST_SETTLE_NS = 200 * MS
_STATUS_CYCLES, _STATUS_NS = 8, 2 * MS
_WAITING_MASK, _NMT_REQUEST = 0x07, 0x08
BOOT_STATES = (State.PRE_OPERATIONAL_1, State.PRE_OPERATIONAL_2)


class Stage(IntEnum):
    SOUGHT = 0
    IDENTIFIED = 1
    ANSWERING = 2
    CONFIGURED = 3
    IN_CYCLE = 4
    READY = 5
    STARTED = 6
    """Its boot is over. It is OPERATIONAL, unless the application has the say in that."""


class Station:
    """Any standard CN."""

    PERSISTENT = True
    NAMES_ERRORS = True
    ABSENT = "it does not answer: it is off or cut off"

    def __init__(self, mn: Manager, setup: NodeSetup, remote: Remote) -> None:
        self.id = setup.node
        self.setup = setup
        self.stage = Stage.SOUGHT
        self.remote = remote
        self.ident: IdentResponse | None = None
        self.is_heard = False
        self.is_due = False
        """For a StatusRequest, which a silent twin of a running node answers too."""
        self.goal: tuple[Order, State] | None = None
        """An NMT command from outside the boot, which it has yet to follow."""
        self.period_ns = mn.cycle_ns * (mn.multiplex if setup.turn else 1)
        self._mn = mn
        self._diagnostics = mn.host.diagnostics
        self.traffic = Traffic(remote, mn.slots, self, mn.dictionary, self._now_ns)
        self._configurator = Configurator(setup, remote, self.traffic, self.PERSISTENT)
        self._exceptions = ExceptionWatch(mn, remote, self.NAMES_ERRORS)
        self._mac = b""
        self._peer = words.PEER.unpack(0)
        self._allowed: tuple[State, ...] = ()
        self._retries = self._slow_backoff()
        self._settle_ns = remote.pace.settle_ns
        self._status_ns = 0

    @property
    def headway(self) -> int:
        """It rises with each step of the first boot, but not with one that is repeated."""
        return self.stage + self._configurator.headway

    def _now_ns(self) -> int:
        return self._mn.host.bus.now_ns()

    # What the fabric reports

    def hear(self, peer: int) -> None:
        """The PEER word may be older than this boot until the node has been seen to change."""
        self._peer = words.PEER.unpack(peer)
        if self._allowed and self.is_heard:
            self.remote.state = nmt.state_of(self._peer.state)
            self._check_state()

    def check_loss(self, loss: int) -> None:
        flags = words.LOSS.unpack(loss)
        if flags.tripped:
            self.remote.interrupt(Setback("absent", PRES_STOPPED))
        elif flags.surplus:
            self.remote.interrupt(Setback("babble", "several PRes with its id came in one cycle"))

    def take(self, frame: frames.Frame) -> None:
        """A frame of this node that no slot was waiting for."""
        if isinstance(frame, frames.Data):
            self.traffic.take(frame)
        else:
            self.remote.late = frame

    def _check_state(self) -> None:
        if self._allowed and (state := self.remote.state) not in self._allowed:
            self.remote.interrupt(Setback("state", f"it went to {state.name} unasked"))

    # For its traffic

    def requests(self) -> tuple[int, bool]:
        if self.is_heard:
            return self._peer.request & _WAITING_MASK, bool(self._peer.request & _NMT_REQUEST)
        return self.remote.waiting, self.remote.has_nmt_request

    def deliver(self, frame: frames.Data) -> Steps[bool]:
        if not isinstance(frame, frames.NmtRequest) or frame.destination != MN:
            return False
        answer = self._mn.orders.serve_request(frame)
        yield from self.remote.wait(lambda: answer.done)
        return True

    # NMT commands from outside the boot

    def expect(self, order: Order) -> None:
        """The command is about to be sent. A node that is still booting takes it as a mishap."""
        state = nmt.CN.get((self.remote.state, order))
        if self.stage is not Stage.STARTED or state is None:
            return
        if state in nmt.RESET_STATES or state is State.STOPPED:
            self._watch(False)
        self._allowed = () if state in nmt.RESET_STATES else (self.remote.state, state)

    def was_ordered(self, order: Order) -> None:
        if nmt.CN.get((State.OPERATIONAL, order)) in nmt.RESET_STATES:
            self.remote.interrupt(Setback(None, "it was reset on request", reset=False))
        elif self.stage is Stage.STARTED and len(self._allowed) > 1:
            self.goal = (order, self._allowed[1])

    # The task

    def run(self) -> Steps[None]:
        while True:
            try:
                yield from self._boot()
                yield from self._supervise()
            except Setback as setback:
                yield from self._fall_back(setback)

    def _boot(self) -> Steps[None]:
        yield from self._configure()
        yield from self._enter_cycle()
        yield from self._start()

    def withdraw(self, reason: str) -> None:
        self._watch(False)
        if self.stage >= Stage.IN_CYCLE:
            self._stop_polling()
        self.traffic.forget()
        self.stage = Stage.SOUGHT
        self.goal = None
        self._allowed = ()

    def _stop_polling(self) -> None:
        self._mn.polling.stop_polling(self.id)

    def _watch(self, watched: bool) -> None:
        if watched != self.is_heard:
            self._mn.host.driver.watch(self.id, watched)
        self.is_heard = watched

    def _fall_back(self, setback: Setback) -> Steps[None]:
        stage = self.stage
        self._give_way(setback)
        self.remote.forget_interruption()
        if setback.name:
            self._diagnostics.report(setback.name, self.id, setback.text)
        if setback.name == "absent":
            self.remote.state = State.OFF
        if setback.name and stage is Stage.STARTED:
            self._mn.failed(self)
        elif setback.name and stage >= Stage.CONFIGURED:
            # Its last reset may have come into effect only after it was taken for done.
            longest_ns = max(_LONGEST_SETTLE_NS, self.remote.pace.settle_ns)
            self._settle_ns = min(2 * self._settle_ns, longest_ns)
        try:
            if setback.reset:
                self._configurator.has_downloaded = False
                yield from self.remote.order(Order.RESET_NODE)
            yield from self._idle(lambda: False, self._retries.pause_ns())
        except Setback:
            self.remote.forget_interruption()
            self.traffic.forget()

    def _give_way(self, setback: Setback) -> None:
        self.withdraw(setback.text or "it went silent")

    def _idle(self, until: Callable[[], object], timeout_ns: int = NEVER) -> Steps[None]:
        """Wait, and meanwhile let the application reach the node."""
        traffic, end_ns = self.traffic, self._now_ns() + timeout_ns
        while (is_early := not until() and self._now_ns() < end_ns) or traffic.is_busy:
            if is_early:
                yield from traffic.rest(until, end_ns)
            else:
                yield from traffic.rest(lambda: False, accepting=False)
            yield from traffic.step(Priority.SEARCH, is_early)

    def _slow_backoff(self) -> Backoff:
        return Backoff(self._mn.cycle_ns // 4, self._mn.cycle_ns, growth=1.25)

    # Up to PRE_OPERATIONAL_1

    def _configure(self) -> Steps[None]:
        configurator = self._configurator
        yield from self._settle()
        for attempt in range(_UPDATES):
            ident = yield from self._identify()
            yield from self._reset_exceptions()
            # The handshake shows that the node has worked through all that was sent before it.
            # Only an identity taken after it can prove the configuration.
            if attempt or configurator.is_shown(ident):
                ident = yield from self._identify()
            if (yield from self._is_configured(ident)):
                configurator.has_downloaded = False
                self.stage = Stage.CONFIGURED
                return
            yield from configurator.update(self._settle)
        raise Setback("configuration", "it does not keep the configuration that it is given")

    def _is_configured(self, ident: IdentResponse) -> Steps[bool]:
        configurator = self._configurator
        for _ in range(_SLOW_RESETS if configurator.has_downloaded and self._settle_ns else 0):
            if not configurator.is_shown(ident):
                yield from self._settle()
                ident = yield from self._identify()
        if not configurator.is_shown(ident):
            return False
        difference = yield from configurator.read_back()
        if difference and (configurator.has_downloaded or not self.setup.writes):
            raise Setback("configuration", f"{difference}; it is not started")
        return not difference

    def _settle(self) -> Steps[None]:
        if self._settle_ns:
            yield from self.remote.wait(timeout_ns=self._settle_ns)

    def _identify(self) -> Steps[IdentResponse]:
        remote, pauses = self.remote, self._slow_backoff()
        invite = remote.invite(Request.IDENT)
        priority = Priority.SEARCH if self.stage is Stage.SOUGHT else Priority.BOOT
        ident = yield from remote.ask_once(invite, IdentResponse, priority)
        while ident is None:
            remote.state = State.OFF
            if pauses.paused_ns > self._mn.short_wait_ns:
                self._be_absent()
            yield from remote.wait(timeout_ns=pauses.pause_ns())
            ident = yield from remote.ask_once(invite, IdentResponse, Priority.SEARCH)
        self._diagnostics.clear(self.id, "absent")
        if self.ident and ident.source_mac != self.ident.source_mac:
            self._configurator.start_over()
        self.ident = ident
        self._check_identity(ident)
        if remote.state not in BOOT_STATES:
            if self._retries.paused_ns > self._mn.short_wait_ns + self._patience_ns():
                raise Setback("unresponsive", "its application does not follow ResetNode")
            raise Setback()
        self._mac = ident.source_mac
        self.stage = max(self.stage, Stage.IDENTIFIED)
        return ident

    def _patience_ns(self) -> int:
        """For a CN to follow ResetNode."""
        return SECOND

    def _be_absent(self) -> None:
        self.stage = Stage.SOUGHT
        self._retries = self._slow_backoff()
        self.traffic.give_up()
        self._diagnostics.clear(self.id, "halted", "exception", "identity")
        self._diagnostics.report("absent", self.id, self.ABSENT)

    def _check_identity(self, ident: IdentResponse) -> None:
        for name, wanted in self.setup.identity.items():
            if wanted and (found := getattr(ident, name)) != wanted:
                what = name.replace("_", " ")
                text = f"its {what} is {found:#010x}, not {wanted:#010x}; it is not started"
                raise Setback("identity", text, reset=False)
        self._diagnostics.clear(self.id, "identity")

    def _reset_exceptions(self) -> Steps[None]:
        yield from self._exceptions.signal_reset(1)
        self.stage = Stage.ANSWERING
        yield from self._exceptions.signal_reset(0)

    # PRE_OPERATIONAL_2

    def _enter_cycle(self) -> Steps[None]:
        remote = self.remote
        yield from self._idle(lambda: self._mn.host.state in ISOCHRONOUS_STATES)
        yield from remote.ask_until(
            remote.invite(Request.STATUS),
            StatusResponse,
            lambda status: status.state == State.PRE_OPERATIONAL_2,
            "enter PRE_OPERATIONAL_2",
        )
        if not self.setup.async_only:
            yield from self._take_turn()
        self.stage = Stage.IN_CYCLE
        yield from self._await_pres()

    def _take_turn(self) -> Steps[None]:
        self._poll()
        yield from ()

    def _poll(self, ready: int = 0) -> None:
        setup = self.setup
        self._mn.polling.poll(
            self.id,
            self._mac,
            self._mn.payload_for(setup),
            ready=ready,
            multiplexed=int(bool(setup.turn)),
            pdo_version=setup.pdo_version,
            exception_acknowledge=self.remote.exception_acknowledge,
        )

    def _await_pres(self) -> Steps[None]:
        if self.setup.async_only:
            return
        self._watch(True)
        pauses, shows = self._follow_backoff(), self._shows(State.PRE_OPERATIONAL_2)
        while not shows():
            yield from self.remote.pause(pauses, "send a PRes", shows)

    # On to OPERATIONAL

    def _start(self) -> Steps[None]:
        yield from self._move(Order.ENABLE_READY_TO_OPERATE, State.READY_TO_OPERATE)
        yield from self._confirm()
        self._be_ready()
        self._allowed = self._mn.waiting_states
        yield from self._idle(self._may_start)
        self._mark_data_valid()
        if self.setup.autostart and self._mn.starts_nodes:
            yield from self._move(Order.START_NODE, State.OPERATIONAL)
            # A reset that follows at once must find this node's data valid on every other node.
            yield from self.remote.wait(timeout_ns=2 * self._mn.cycle_ns)
        self._be_started()

    def _confirm(self) -> Steps[None]:
        """The node is READY_TO_OPERATE, so from here on no reboot of it can go unnoticed."""
        yield from ()

    def _be_ready(self) -> None:
        self.stage = Stage.READY

    def _may_start(self) -> bool:
        return self._mn.host.state is State.OPERATIONAL

    def _mark_data_valid(self) -> None:
        self._mn.polling.change(self.id, ready=1)

    def _be_started(self) -> None:
        self.stage = Stage.STARTED
        self._retries = self._slow_backoff()
        self._configurator.start_over()
        self._diagnostics.clear(self.id, *PROBLEMS)
        self._diagnostics.note(f"node {self.id} is {self.remote.state.name}")

    def _move(self, order: Order, state: State, is_sent: bool = False) -> Steps[None]:
        remote, shows = self.remote, self._shows(state)
        self._allowed = (self._shown(), state)
        pauses = self._follow_backoff()
        while not shows():
            if not is_sent:
                yield from remote.order(order)
            is_sent = False
            yield from remote.pause(pauses, f"enter {state.name}", shows)
            if not shows():
                # A node that refuses says why.
                yield from self._read_status(Priority.BOOT)
        self._allowed = (state,)
        remote.state = state

    def _follow_backoff(self) -> Backoff:
        return Backoff((FOLLOW_CYCLES - 1) * self._mn.cycle_ns + self.period_ns, self.period_ns)

    def _shown(self) -> State:
        return nmt.state_of(self._peer.state) if self.is_heard else self.remote.state

    def _shows(self, state: State) -> Callable[[], bool]:
        return lambda: self._shown() is state

    # In operation

    def _supervise(self) -> Steps[None]:
        """Only a setback ends this."""
        while True:
            yield from self._rest(self._status_due_ns())
            if self.goal:
                yield from self._follow(*self.goal)
            if self.is_due or self._now_ns() >= self._status_due_ns():
                self.is_due = False
                yield from self._look_at_status()
            yield from self.traffic.step(Priority.SEARCH)

    def _rest(self, due_ns: int) -> Steps[None]:
        def has_news() -> object:
            return self.is_due or self.goal or self._status_due_ns() != due_ns

        yield from self.traffic.rest(has_news, due_ns)

    def _status_due_ns(self) -> int:
        has_exception = self._peer.exception != self.remote.exception_acknowledge
        return self._status_ns if has_exception or not self.is_heard else NEVER

    def _follow(self, order: Order, state: State) -> Steps[None]:
        was_stopped = self._allowed[0] is State.STOPPED
        yield from self._move(order, state, is_sent=True)
        if was_stopped:
            yield from self._await_pres()
        self.goal = None

    def _look_at_status(self) -> Steps[None]:
        """The PRes tells that a polled node is there. Any other has only this."""
        remote = self.remote
        if self.is_heard:
            invite = remote.invite(Request.STATUS)
            if status := (yield from remote.ask_once(invite, StatusResponse, Priority.SEARCH)):
                yield from self._exceptions.take(status)
            self._status_ns = self._now_ns() + 2 * self.period_ns
            return
        try:
            yield from self._read_status(Priority.SEARCH)
        except Setback as setback:
            if remote.is_interrupted or setback.name:
                raise
            raise Setback("absent", "it no longer answers") from None
        self._status_ns = self._now_ns() + max(_STATUS_NS, _STATUS_CYCLES * self._mn.cycle_ns)

    def _read_status(self, priority: Priority) -> Steps[None]:
        remote = self.remote
        status = yield from remote.ask(remote.invite(Request.STATUS), StatusResponse, priority)
        if not self.is_heard:
            self._check_state()
        yield from self._exceptions.take(status)
