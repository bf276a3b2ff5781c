"""The MN's exchanges with one CN, as steps of a task."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Mapping
from typing import TypeVar

from permitline._fabric import latency
from permitline._fabric.tables import CLOCK_NS
from permitline._powerlink import frames, nmt, sdo
from permitline._powerlink.dictionary import Address
from permitline._powerlink.frames import SoA
from permitline._powerlink.wire import Request, Service, State
from permitline._timing import NetworkPlan

from ._objects import Unfit
from ._slots import Priority, Slot, Slots
from ._waiting import NEVER, Backoff, Steps, Wait

_ATTEMPTS = 3
_FIRST_PAUSE_NS = 2000
_SDO_RETRY_PAUSES = 4
_DELAYS_KEPT = 64
_DELAYS_NEEDED = 4
_UNFIT = {
    Unfit.SELF_TEST: ("self-test", "its fabric has failed the self-test"),
    Unfit.TABLES: ("tables", "its tables cannot be loaded"),
    Unfit.DUPLICATE: ("duplicate", "two nodes have this id; neither is started"),
}

Reply = TypeVar("Reply", bound=frames.Frame)


class Setback(Exception):
    """Why a CN must begin its boot again. Without a name, it is not worth a diagnostic."""

    def __init__(self, name: str | None = None, text: str = "", *, reset: bool = True) -> None:
        super().__init__(text)
        self.name = name
        self.text = text
        self.reset = reset


class Remote:
    """Every step raises `Setback` if the CN goes silent, runs out of time or is `interrupt`ed."""

    def __init__(self, node: int, slots: Slots, plan: NetworkPlan) -> None:
        self.node = node
        self.state = State.OFF
        self._slots = slots
        self._plan = plan
        self._setback: Setback | None = None
        self._delays_ns: deque[int] = deque(maxlen=_DELAYS_KEPT)

    @property
    def path_ns(self) -> int:
        """The mean delay from the MN's pins to the CN's, or 0 until enough replies were timed."""
        if len(self._delays_ns) < _DELAYS_NEEDED:
            return 0
        # Request and reply each wait half a clock, on average, for their receiver's.
        turnaround_ns = (latency.CN_TURNAROUND + 1) * CLOCK_NS
        return max(1, round((sum(self._delays_ns) / len(self._delays_ns) - turnaround_ns) / 2))

    def forget_path(self) -> None:
        self._delays_ns.clear()

    @property
    def is_interrupted(self) -> bool:
        return self._setback is not None

    def interrupt(self, setback: Setback) -> None:
        self._setback = self._setback or setback

    def forget_interruption(self) -> None:
        self._setback = None

    def backoff(self) -> Backoff:
        return Backoff(_FIRST_PAUSE_NS, self._plan.cycle_ns)

    def wait(
        self, until: Callable[[], object] | None = None, timeout_ns: int = NEVER
    ) -> Steps[None]:
        yield Wait(lambda: self._setback or (until and until()), timeout_ns)
        if self._setback:
            raise self._setback

    def pause(
        self, pauses: Backoff, what: str, until: Callable[[], object] | None = None
    ) -> Steps[None]:
        if pauses.exhausted:
            raise Setback("unresponsive", f"its application does not {what}")
        yield from self.wait(until, pauses.pause_ns())

    def send(self, frame: frames.Frame) -> Steps[None]:
        slot = self._slots.send(frame)
        yield from self.wait(lambda: slot.done)

    def order(self, order: nmt.Order) -> Steps[None]:
        yield from self.send(frames.NmtCommand(destination=self.node, command=order))

    def reply_to(self, slot: Slot, kind: type[Reply]) -> Steps[Reply | None]:
        """Every reply is timed: a late one would run into the next node's slot."""
        yield from self.wait(lambda: slot.done)
        if slot.reply is None or not isinstance(frame := slot.reply.frame, kind):
            return None
        if isinstance(frame, frames.IdentResponse | frames.StatusResponse):
            self.state = nmt.state_of(frame.state)
        if setback := unfitness(frame):
            raise setback
        delay_ns, planned_ns = slot.reply.delay_ns, self._plan.reply_ns[self.node]
        # The plan is at the MN's pins, and the measurement includes the wait for the MN's clock.
        if delay_ns > planned_ns + CLOCK_NS:
            raise misplaced(f"its reply takes {delay_ns} ns, and {planned_ns} ns were planned")
        self._delays_ns.append(delay_ns)
        return frame

    def ask_once(
        self, invite: SoA, kind: type[Reply], priority: Priority = Priority.BOOT
    ) -> Steps[Reply | None]:
        return (yield from self.reply_to(self._slots.invite(invite, priority), kind))

    def ask(self, invite: SoA, kind: type[Reply]) -> Steps[Reply]:
        """The CN's fabric answers, so silence means that it is gone or in a reset."""
        for _ in range(_ATTEMPTS):
            if reply := (yield from self.ask_once(invite, kind)):
                return reply
        raise Setback(reset=False)

    def ask_until(
        self, invite: SoA, kind: type[Reply], accept: Callable[[Reply], object], what: str
    ) -> Steps[None]:
        pauses = self.backoff()
        while not accept((yield from self.ask(invite, kind))):
            yield from self.pause(pauses, what)

    def invite(self, request: Request, exception_reset: int = 0) -> SoA:
        return SoA(request=request, target=self.node, exception_reset=exception_reset)

    def download(self, values: Mapping[Address, int]) -> Steps[None]:
        """Write 32-bit objects by SDO, in order, up to the first that is refused.

        One write-multiple would be quicker, but Wireshark 4.0 calls its response malformed.
        """
        client, error = sdo.Client(), None
        for address, value in values.items():
            transfer = client.write(address, value.to_bytes(4, "little"))
            yield from self._complete(client, transfer)
            if error := transfer.error:
                break
        client.close()
        yield from self._send_packets(client)
        if error:
            raise Setback("configuration", f"it refuses its configuration: {error}")

    def _complete(self, client: sdo.Client, transfer: sdo.Transfer) -> Steps[None]:
        pauses = self.backoff()
        while not transfer.done:
            yield from self._send_packets(client)
            progress = client.connection.progress
            reply = yield from self.ask_once(self.invite(Request.UNSPECIFIED), frames.Data)
            if reply and reply.service == Service.SDO:
                client.receive(reply.data)
            if client.connection.progress != progress:
                pauses = self.backoff()
                continue
            status = yield from self.ask(self.invite(Request.STATUS), frames.StatusResponse)
            yield from self.pause(pauses, "answer SDO")
            if not status.waiting and pauses.pauses % _SDO_RETRY_PAUSES == 0:
                client.connection.retry()

    def _send_packets(self, client: sdo.Client) -> Steps[None]:
        while packet := client.next_packet():
            yield from self.send(
                frames.Data(service=Service.SDO, destination=self.node, data=packet)
            )


def unfitness(frame: frames.Frame) -> Setback | None:
    """Why the sender will not start, if the frame says so."""
    for flag, (name, text) in _UNFIT.items():
        if isinstance(frame, frames.StatusResponse) and frame.device_errors & flag:
            return Setback(name, text, reset=False)
    return None


def misplaced(finding: str) -> Setback:
    cause = "the cable order is wrong, or a cable is longer or a PHY slower than the plant states"
    return Setback("cabling", f"{finding}: {cause}", reset=False)
