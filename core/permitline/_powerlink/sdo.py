"""SDO client and server for one peer. Their owner moves packets; see `sdo_sequence`."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from . import sdo_command as command
from .dictionary import Abort, Address, Dictionary, SdoError
from .sdo_command import Assembler, BrokenMessage, Message, Verb
from .sdo_sequence import Connection, Phase


@dataclass
class Transfer:
    request: Message
    address: Address | None
    done: bool = False
    data: bytes = b""
    error: SdoError | None = None


class _End:
    def __init__(self) -> None:
        self.connection = Connection()
        self._assembler = Assembler()

    def next_packet(self) -> bytes | None:
        return self.connection.next_packet()

    def _send(self, message: Message) -> None:
        for segment in message.segments():
            self.connection.send(segment)


class Client(_End):
    """Opens the connection when it is needed, and runs its transfers one after another."""

    def __init__(self) -> None:
        super().__init__()
        self._transfers: deque[Transfer] = deque()
        self._transaction = 0

    def read(self, address: Address) -> Transfer:
        return self._add(Verb.READ, command.pack_access(address), address)

    def write(self, address: Address, data: bytes) -> Transfer:
        return self._add(Verb.WRITE, command.pack_access(address, data), address)

    def write_multiple(self, writes: Sequence[tuple[Address, bytes]]) -> Transfer:
        """The transfer's error is that of the first write that failed."""
        return self._add(Verb.WRITE_MULTIPLE, command.pack_writes(writes), None)

    def close(self) -> None:
        """Transfers that are not done fail with a timeout."""
        self.connection.close()
        self._fail_all(Abort.TIMEOUT)

    def receive(self, packet: bytes) -> None:
        segment = self.connection.receive(packet)
        if self.connection.phase is Phase.CLOSED:
            self._fail_all(Abort.GENERAL)
        if segment is None or not self._transfers:
            return
        try:
            message = self._assembler.add(segment)
        except BrokenMessage as broken:
            self._send(broken.head.refuse(broken.code))
            self._finish(broken.code)
            return
        transfer = self._transfers[0]
        if not (message and message.response):
            return
        if message.transaction != transfer.request.transaction:
            return
        if message.abort:
            self.connection.withdraw()
            self._finish(int.from_bytes(message.body[:4], "little"))
            return
        if transfer.request.verb == Verb.WRITE_MULTIPLE:
            transfer.error = next(command.unpack_failures(message.body), None)
        elif transfer.request.verb == Verb.READ:
            transfer.data = message.body
        self._finish(None)

    def _add(self, verb: Verb, body: bytes, address: Address | None) -> Transfer:
        transfer = Transfer(Message(self._transaction, verb, body), address)
        self._transaction = (self._transaction + 1) % 256
        if self.connection.phase is Phase.CLOSED:
            self.connection.open()
        self._transfers.append(transfer)
        if len(self._transfers) == 1:
            self._send(transfer.request)
        return transfer

    def _finish(self, code: int | None) -> None:
        transfer = self._transfers.popleft()
        transfer.done = True
        if code is not None:
            transfer.error = SdoError(code, transfer.address)
        if self._transfers and self.connection.phase is not Phase.CLOSED:
            self._send(self._transfers[0].request)

    def _fail_all(self, code: int) -> None:
        while self._transfers:
            self._finish(code)


class Server(_End):
    def __init__(self, dictionary: Dictionary) -> None:
        super().__init__()
        self._dictionary = dictionary

    def receive(self, packet: bytes) -> None:
        segment = self.connection.receive(packet)
        if self.connection.phase is not Phase.OPEN:
            self._assembler = Assembler()
        if segment is None:
            return
        try:
            request = self._assembler.add(segment)
        except BrokenMessage as broken:
            self._send(broken.head.refuse(broken.code))
            return
        if request is None or request.response:
            return
        # A new request ends any answer that the client has given up on.
        self.connection.withdraw()
        if not request.abort:
            try:
                self._send(request.answer(self._perform(request)))
            except SdoError as error:
                self._send(request.refuse(error.code))

    def _perform(self, request: Message) -> bytes:
        if request.verb == Verb.READ:
            return self._dictionary.read(command.unpack_access(request.body)[0])
        if request.verb == Verb.WRITE:
            self._dictionary.write(*command.unpack_access(request.body))
            return b""
        if request.verb != Verb.WRITE_MULTIPLE:
            raise SdoError(Abort.UNKNOWN_COMMAND)
        failures = b""
        for address, data in command.unpack_writes(request.body):
            try:
                self._dictionary.write(address, data)
            except SdoError as error:
                failures += command.pack_failure(address, error.code)
        return failures
