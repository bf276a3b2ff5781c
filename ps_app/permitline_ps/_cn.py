"""A controlled node: its NMT machine, and its side of SDO, chaining and operator commands."""

from __future__ import annotations

from permitline._fabric import registers as reg
from permitline._fabric.tables import CLOCK_NS
from permitline._fabric.words import Kind
from permitline._powerlink import frames, nmt, sdo, wire
from permitline._powerlink.dictionary import APPLICATION, COMMUNICATION
from permitline._powerlink.frames import SyncControl
from permitline._powerlink.nmt import Event, Order
from permitline._powerlink.sdo_sequence import WINDOW
from permitline._powerlink.wire import MN, State

from . import _actions, _entries, _line, _objects
from ._actions import Batch, Verb
from ._driver import Irq, record_pres
from ._node import Node
from ._objects import Unfit
from ._outbox import Outbox
from ._twins import TwinWatch
from ._waiting import NEVER

_ALWAYS = Irq.INBOX | Irq.SLOT_DONE | Irq.DLL_FAULT | Irq.PEER_FAULT
_AWAITED = {
    State.NOT_ACTIVE: Irq.SOC | Irq.SOA,
    State.BASIC_ETHERNET: Irq.SOC | Irq.SOA,
    State.PRE_OPERATIONAL_1: Irq.SOC,
}
_JOINED_STATES = (State.READY_TO_OPERATE, State.OPERATIONAL)
_CHAINED_STATES = (*wire.ISOCHRONOUS_STATES, State.STOPPED)
_GENERIC_ERROR = 0x01


class ControlledNode:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._driver = node.driver
        self._objects = _objects.build_dictionary(
            node, self._error_register, lambda: self._chain_ns, self._reset_later
        )
        self._server = sdo.Server(self._objects)
        self._server_heard_ns = 0
        self._reset: Order | None = None
        self._cycle_ns = 0
        self._status: frames.StatusResponse | None = None
        self._exception_clear = 0
        self._chain_ns: int | None = None
        self._fall_back_ns = 0
        self._number: int | None = None
        """That of the last operator command applied; None until the MN has let this node join."""
        self._due_ns = NEVER
        self._twins = TwinWatch(node)
        self._garbage = 0

    @property
    def has_joined(self) -> bool:
        return self._number is not None

    def start(self) -> None:
        self._outbox = Outbox(self._node)
        self._garbage = _line.garbage(self._node.counters)
        self._status = None
        if self._node.state is State.OPERATIONAL:
            self._take_over()
            return
        self._driver.set_frame(reg.PRES_FRAME, record_pres(), Kind.PRES_RECORD)
        self._set_chain(None)
        self._enter(State.INITIALISING)

    def _take_over(self) -> None:
        """Stay in the cycle, but join anew: the commands that were missed are void."""
        node, driver = self._node, self._driver
        for address, value in _objects.configuration(node.plan, node.identity).items():
            self._objects.write(address, value.to_bytes(4, "little"))
        self._cycle_ns = node.plan.cycle_ns
        chain = reg.CHAIN.layout.unpack(driver.read(reg.CHAIN))
        self._set_chain(chain.time * CLOCK_NS if chain.enable else None)
        self._acknowledge(None)
        node.enter(State.OPERATIONAL, _ALWAYS)
        for frame, _ in driver.collect()[1]:
            if getattr(frame, "service", None) != _actions.SERVICE:
                self._receive(frame)

    def serve(self, causes: Irq, routine: bool) -> int:
        if causes & Irq.DLL_FAULT:
            self._recover()
        if (
            causes & Irq.PEER_FAULT
            and self._twins.hears_twin()
            and self._node.state in _JOINED_STATES
        ):
            self._follow(Event.ERROR)
        if causes & Irq.SOA:
            self._follow(Event.SOA)
        if causes & Irq.SOC:
            self._follow(Event.SOC)
        if causes & (Irq.INBOX | Irq.SLOT_DONE):
            for received in self._driver.collect()[1]:
                self._receive(received.frame)
            self._answer_sdo()
        now_ns = self._node.bus.now_ns()
        if now_ns >= self._due_ns:
            self._time_out()
        if (
            routine
            and now_ns - self._server_heard_ns > 10**6 * self._objects[_objects.SDO_TIMEOUT_MS]
        ):
            self._server = sdo.Server(self._objects)
        if routine:
            self._name_garbage()
        self._publish_status()
        if self._node.state is not State.OPERATIONAL:
            return min(self._due_ns, self._twins.due_ns)
        calling = not self.has_joined or self._node.clock.path_ns is None
        return min(self._due_ns, self._outbox.serve(now_ns, calling))

    def _name_garbage(self) -> None:
        before, self._garbage = self._garbage, _line.garbage(self._node.counters)
        heard = self._garbage - before >= _line.LEAST
        self._node.diagnostics.set("garbage", self._node.id, heard, "garbage reaches this node")

    def stalled(self) -> None:
        # The inbox may hold a reset that an operator gave long ago. Leaving makes it void.
        self._follow(Event.ERROR)

    # NMT

    def _follow(self, event: Event | Order) -> None:
        if event is Order.ENABLE_READY_TO_OPERATE and not self._can_operate():
            return
        if event is Order.START_NODE and self._number is None:
            return
        if state := nmt.CN.get((self._node.state, event)):
            self._enter(state)

    def _can_operate(self) -> bool:
        """The tables age their sources by the plant's cycle, so no other will do."""
        self._twins.check_collisions()
        return not self._unfit() and self._cycle_ns == self._node.plan.cycle_ns

    def _unfit(self) -> Unfit:
        if not self._node.sound:
            return Unfit.SELF_TEST
        if not self._node.interlock.loaded:
            return Unfit.TABLES
        return Unfit.DUPLICATE if self._twins.has_twin else Unfit(0)

    def _enter(self, state: State) -> None:
        node, driver = self._node, self._driver
        awaited = _AWAITED.get(state, Irq(0))
        if awaited:
            driver.write(reg.IRQ_PENDING, awaited)
        if state is State.PRE_OPERATIONAL_2:
            self._twins.mark()
        node.enter(state, _ALWAYS | awaited)
        self._due_ns = NEVER
        if state not in _JOINED_STATES:
            self._acknowledge(None)
        if state not in _CHAINED_STATES and self._chain_ns is not None:
            self._set_chain(None)

        if state is State.RESET_APPLICATION:
            self._objects.restore(APPLICATION)
        elif state is State.RESET_COMMUNICATION:
            self._objects.restore(COMMUNICATION)
        elif state is State.RESET_CONFIGURATION:
            self._configure()
        elif state is State.NOT_ACTIVE:
            if silence_us := self._objects[_objects.BASIC_ETHERNET_US]:
                self._due_ns = node.bus.now_ns() + 1000 * silence_us
        elif state is State.PRE_OPERATIONAL_2:
            self._arm_fall_back()
            node.clock.restart()
        elif state is State.OPERATIONAL:
            node.diagnostics.clear(node.id, "cycle", "command", "duplicate")
        if state in nmt.RESET_STATES:
            self._follow(Event.DONE)

    def _configure(self) -> None:
        """Put the dictionary into effect. The interlock engine, with its latches, is left alone."""
        driver, objects = self._driver, self._objects
        self._cycle_ns = 1000 * objects[_objects.CYCLE_US]
        driver.write(reg.CYCLE, self._cycle_ns // CLOCK_NS)
        driver.write(reg.SOC_TOLERANCE, objects[_objects.SOC_TOLERANCE_NS] // CLOCK_NS)
        thresholds = {name: objects[address] for name, address in _objects.THRESHOLDS.items()}
        driver.write(reg.THRESHOLDS, **thresholds)
        ident = _objects.ident_response(objects, self._node.id)
        driver.set_frame(reg.IDENT_FRAME, ident, Kind.RESPONSE)
        self._server = sdo.Server(objects)
        self._reset = None
        self._exception_clear = 0
        self._publish_status()

    def _recover(self) -> None:
        if faults := self._driver.read(reg.DLL_FAULT):
            names = [name for name, on in vars(reg.DLL_ERRORS.unpack(faults)).items() if on]
            text = f"left the cycle after repeated errors: {', '.join(names)}"
            self._node.diagnostics.report("cycle", self._node.id, text)
            self._follow(Event.ERROR)
            self._driver.write(reg.DLL_FAULT, faults)

    def _time_out(self) -> None:
        self._due_ns = NEVER
        if self._node.state is State.NOT_ACTIVE:
            self._follow(Event.SILENCE)
        elif self._driver.take_interrupts(Irq.SOC):
            self._arm_fall_back()
        else:
            self._set_chain(None)

    def _receive(self, frame: frames.Frame) -> None:
        if frame.source != MN:
            return
        if isinstance(frame, frames.SyncRequest):
            self._synchronise(frame)
        elif isinstance(frame, frames.SoA):
            self._exception_clear = frame.exception_reset
        elif isinstance(frame, frames.NmtCommand):
            if order := nmt.order_for(frame, self._node.id):
                self._follow(order)
        elif isinstance(frame, frames.Data):
            if frame.service == _actions.SERVICE:
                self._obey(frame.data)
            elif frame.service == _entries.SERVICE:
                self._outbox.receive(frame.data)
            elif frame.service == wire.Service.SDO and frame.destination == self._node.id:
                self._server_heard_ns = self._node.bus.now_ns()
                self._server.receive(frame.data)

    def _error_register(self) -> int:
        return _GENERIC_ERROR if self._node.diagnostics.current else 0

    def _publish_status(self) -> None:
        status = frames.StatusResponse(
            exception_clear=self._exception_clear,
            error_register=self._error_register(),
            device_errors=int(self._unfit()),
        )
        if status != self._status:
            self._status = status
            self._driver.set_frame(reg.STATUS_FRAME, status, Kind.RESPONSE)

    # SDO

    def _answer_sdo(self) -> None:
        while self._driver.queued < WINDOW and (packet := self._server.next_packet()):
            self._driver.push(frames.Data(service=wire.Service.SDO, destination=MN, data=packet))
        if self._reset and not self._driver.queued:
            self._follow(self._reset)

    def _reset_later(self, order: Order) -> None:
        """A reset by SDO waits until its answer has gone out."""
        self._reset = order

    # PollResponse Chaining

    def _synchronise(self, request: frames.SyncRequest) -> None:
        control = request.control
        if control & SyncControl.MAC and request.target_mac != self._driver.mac:
            return
        if control & SyncControl.FALL_BACK:
            self._fall_back_ns = request.fall_back_ns
        chained = self._chain_ns is not None
        starts = control & SyncControl.START and self._node.state is State.PRE_OPERATIONAL_2
        fits = not request.time_ns // CLOCK_NS >> reg.CHAIN.layout["time"].width
        if control & SyncControl.STOP:
            self._set_chain(None)
        elif control & SyncControl.TIME and (starts or chained) and fits:
            self._set_chain(request.time_ns // CLOCK_NS * CLOCK_NS)
            self._arm_fall_back()

    def _set_chain(self, time_ns: int | None) -> None:
        self._chain_ns = time_ns
        chained = time_ns is not None
        self._driver.write(reg.CHAIN, time=(time_ns or 0) // CLOCK_NS, enable=chained)
        response = frames.SyncResponse(
            status=(SyncControl.TIME | SyncControl.START) * chained,
            latency_ns=_objects.LATENCY_NS,
            time_ns=time_ns or 0,
        )
        self._driver.set_frame(reg.SYNC_FRAME, response, Kind.SYNC_RESPONSE)

    def _arm_fall_back(self) -> None:
        """The fabric counts no lost SoC in PRE_OPERATIONAL_2, so there a timer ends chaining."""
        chained = self._chain_ns is not None
        if chained and self._fall_back_ns and self._node.state is State.PRE_OPERATIONAL_2:
            self._driver.write(reg.IRQ_PENDING, Irq.SOC)
            self._due_ns = self._node.bus.now_ns() + 2 * self._fall_back_ns

    # Operator commands

    def _obey(self, data: bytes) -> None:
        node = self._node
        if node.state not in _JOINED_STATES:
            return
        try:
            batch = Batch.decode(data)
            if batch.identity != node.identity:
                raise ValueError("it is from another configuration")
            if not all(map(node.interlock.understands, batch.actions)):
                raise ValueError("it names no mode or input")
        except ValueError as error:
            node.diagnostics.report("command", node.id, f"refused a command: {error}")
            return
        for number, action in enumerate(batch.actions, batch.number):
            if action.verb is Verb.JOIN:
                # An MN that has taken over numbers on from far beyond its predecessor.
                is_next = action.node == node.id and (self._number is None or number > self._number)
            else:
                is_next = self._number == number - 1
            if is_next and not node.has_stalled():
                node.interlock.apply(action)
                self._acknowledge(number)
                if action.verb is Verb.JOIN:
                    node.clock.path_ns = action.units or node.clock.path_ns
                    node.recorder.restate()
                    self._outbox.hurry()

    def _acknowledge(self, number: int | None) -> None:
        self._number = number
        sequence = _actions.NOT_JOINED if number is None else _actions.sequence_of(number)
        self._driver.write(reg.ACKNOWLEDGE, sequence)
