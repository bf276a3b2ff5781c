"""The driver of the fabric's data link layer: registers, frame templates, queues and channels."""

from __future__ import annotations

import logging
import struct
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import replace
from enum import IntFlag
from typing import NamedTuple

from permitline._fabric import latency, words
from permitline._fabric import registers as reg
from permitline._fabric.bits import from_words, to_words
from permitline._fabric.registers import Register, Window
from permitline._fabric.tables import CLOCK_NS
from permitline._fabric.words import Kind
from permitline._powerlink import frames, wire
from permitline._powerlink.frames import Frame

from ._tx_space import TxSpace
from .bus import Bus

MIN_PAYLOAD_BYTES = wire.MIN_FRAME_BYTES - wire.PAYLOAD_OFFSET
_log = logging.getLogger("permitline_ps")
_SETTLE_READS = 1000
_SLOT_BYTES = 4 * words.INBOX_SLOT_WORDS


class FabricError(RuntimeError):
    """The fabric is not Permitline's, or does not do what its registers promise."""


class Irq(IntFlag):
    SOC = reg.INTERRUPTS.mask("soc")
    SOA = reg.INTERRUPTS.mask("soa")
    INBOX = reg.INTERRUPTS.mask("inbox")
    SLOT_DONE = reg.INTERRUPTS.mask("slot_done")
    PEER = reg.INTERRUPTS.mask("peer")
    PEER_FAULT = reg.INTERRUPTS.mask("peer_fault")
    DLL_FAULT = reg.INTERRUPTS.mask("dll_fault")
    ENGINE = reg.INTERRUPTS.mask("engine")
    WATCH = reg.INTERRUPTS.mask("watch")


class Received(NamedTuple):
    frame: Frame
    delay_ns: int
    """At the pins, from the end of this node's last frame to the start of this one."""


class Driver:
    def __init__(self, bus: Bus, mac: bytes, node: int) -> None:
        self.bus = bus
        self.mac = mac
        self.node = node
        self._space = TxSpace()
        self._templates: dict[int, int] = {}
        self._queue: deque[tuple[int, int]] = deque()
        self._slots_done = 0
        self._channels: dict[int, dict[str, int]] = {}
        self._process_words = 0
        self._enabled = Irq(0)

    # Registers

    def read(self, register: Register) -> int:
        if register.count == 1:
            return self.bus.read(register.address)
        return from_words(self.bus.read_block(register.address, register.count))

    def read_run(self, first: Register, last: Register) -> dict[str, int]:
        """Neighbouring registers by name, in one block and in the order of their addresses."""
        block = self.bus.read_block(first.address, (last.address - first.address) // 4 + last.count)
        values = {}
        for register in reg.REGISTERS:
            if first.address <= register.address <= last.address:
                start = (register.address - first.address) // 4
                values[register.name] = from_words(block[start : start + register.count])
        return values

    def read_rows(self, window: Window, rows: Iterable[int]) -> dict[int, int]:
        """Words of a window, in a block for each run of neighbours."""
        runs: list[list[int]] = []
        for row in sorted(rows):
            if runs and runs[-1][-1] == row - 1:
                runs[-1].append(row)
            else:
                runs.append([row])
        values: dict[int, int] = {}
        for run in runs:
            block = self.bus.read_block(window.address + 4 * run[0], len(run))
            values.update(zip(run, block, strict=True))
        return values

    def write(self, register: Register, value: int = 0, **fields: int) -> None:
        value |= register.layout.pack(**fields)
        if value >> register.layout.width:
            raise ValueError(f"{value} does not fit in {register.name}")
        if register.count == 1:
            self.bus.write(register.address, int(value))
        else:
            self.bus.write_block(register.address, to_words(value, register.count))

    def settle(self, register: Register, **fields: int) -> None:
        """Wait for fields that take the fabric a few clocks."""
        mask, wanted = register.layout.mask(*fields), register.layout.pack(**fields)
        if not any(self.read(register) & mask == wanted for _ in range(_SETTLE_READS)):
            raise FabricError(f"{register.name} never shows {fields}")

    def start(self) -> None:
        """Check the gateware, silence it, and forget whatever its queues and channels held."""
        if (found := self.read(reg.ID)) != reg.MAGIC:
            raise FabricError(f"the fabric's ID is {found:#010x}, not {reg.MAGIC:#010x}")
        self.write(reg.NMT_STATE, wire.State.INITIALISING)
        self.write(reg.IRQ_ENABLE, 0)
        self.write(reg.CHAIN, 0)
        self.write(reg.NODE, id=self.node, manager=self.node == wire.MN)
        self.bus.write_block(reg.CHANNELS.address, [0] * reg.CHANNELS.words)
        self.flush()
        for sticky in (reg.DLL_FAULT, reg.INTRUDER, reg.IRQ_PENDING):
            self.write(sticky, (1 << sticky.layout.width) - 1)

    # Interrupts

    def enable_interrupts(self, causes: Irq) -> None:
        self._enabled = causes
        self.write(reg.IRQ_ENABLE, causes)

    def take_interrupts(self, causes: Irq | None = None) -> Irq:
        """Those that are pending among `causes`, by default the enabled ones, now cleared."""
        pending = Irq(self.read(reg.IRQ_PENDING) & (self._enabled if causes is None else causes))
        if pending:
            self.write(reg.IRQ_PENDING, pending)
        return pending

    # Templates

    def set_frame(self, register: Register, frame: Frame, kind: Kind) -> None:
        """Replace a template. The fabric sends the old one or the new, never a mixture."""
        self._point(register.address, self._store(frame, kind))

    def set_step_frame(self, step: int, frame: Frame | None, kind: Kind = Kind.RAW) -> None:
        self._point(reg.SCHEDULE.address + 8 * step, self._store(frame, kind))

    def set_step_slot(self, step: int, timeout_ns: int, node: int, last: bool) -> None:
        slot = words.SLOT.pack(timeout=timeout_ns // CLOCK_NS, node=node, last=last)
        self.bus.write(reg.SCHEDULE.address + 8 * step + 4, slot)

    def _point(self, address: int, word: int) -> None:
        self.bus.write(address, word)
        self._retire(self._templates.get(address, 0))
        self._templates[address] = word

    def _store(self, frame: Frame | None, kind: Kind) -> int:
        if frame is None:
            return 0
        data = replace(frame, source_mac=self.mac, source=self.node).encode()
        count = -(-len(data) // 4)
        address = self._space.allocate(count)
        if address is None:
            self._reclaim(self.read(reg.TX_ACTIVE))
            address = self._space.allocate(count)
        if address is None:
            raise ValueError(f"the fabric has no room for another frame of {len(data)} bytes")
        block = struct.unpack(f"<{count}I", data.ljust(4 * count, b"\0"))
        self.bus.write_block(reg.TX.address + 4 * address, block)
        return words.FRAME.pack(address=address, length=len(data), kind=kind)

    def _retire(self, word: int) -> None:
        if word:
            self._space.retire(words.FRAME.unpack(word).address)

    def _reclaim(self, active: int) -> None:
        self._space.reclaim(words.FRAME.unpack(active).address if active else None)

    # The asynchronous queue and the inbox

    @property
    def queued(self) -> int:
        """Entries that `collect` has not yet seen done."""
        return len(self._queue)

    def push(self, frame: Frame | None, invite: frames.SoA | None = None) -> None:
        if self.queued >= words.QUEUE_DEPTH:
            raise ValueError("the asynchronous queue is full")
        entry = (self._store(invite, Kind.SOA), self._store(frame, Kind.RAW))
        if invite is not None:
            self.write(reg.QUEUE_INVITE, entry[0])
        self.write(reg.QUEUE_PUSH, entry[1])
        self._queue.append(entry)

    def collect(self) -> tuple[int, list[Received]]:
        """How many more queued entries are done, and the inbox, which has any replies to them."""
        values = self.read_run(reg.SLOTS_DONE, reg.INBOX_LEVEL)
        done = (values["SLOTS_DONE"] - self._slots_done) % (1 << reg.SLOTS_DONE.layout.width)
        self._slots_done = values["SLOTS_DONE"]
        done = min(done, self.queued)
        self._reclaim(values["TX_ACTIVE"])
        for _ in range(done):
            for word in self._queue.popleft():
                self._retire(word)

        inbox = reg.INBOX_LEVEL.layout.unpack(values["INBOX_LEVEL"])
        received = []
        for slot in range(inbox.slot, inbox.slot + inbox.level):
            base = reg.INBOX.address + slot % words.INBOX_SLOTS * _SLOT_BYTES
            header = words.INBOX_HEADER.unpack(self.bus.read(base + _SLOT_BYTES - 4))
            data = self._read_bytes(base, min(header.length, wire.MAX_FRAME_BYTES))
            self.write(reg.INBOX_POP, 1)
            delay_ns = (header.delay - latency.INBOX_DELAY_EXCESS) * CLOCK_NS
            try:
                received.append(Received(frames.decode(data), delay_ns))
            except frames.FrameError as error:
                _log.debug("node %d drops a frame: %s", self.node, error)
        return done, received

    def flush(self) -> None:
        """In a state that sends nothing: see the queue empty, and drop the inbox."""
        self.settle(reg.QUEUE_LEVEL, value=0)
        self.collect()

    def _read_bytes(self, address: int, size: int) -> bytes:
        block: Sequence[int] = self.bus.read_block(address, -(-size // 4)) if size else ()
        return struct.pack(f"<{len(block)}I", *block)[:size]

    # Process data

    def open_channel(
        self, node: int, payload_bytes: int = MIN_PAYLOAD_BYTES, source: int = 0
    ) -> None:
        """Take this node's PRes, or for node 0 the own PReq, and feed it to an interlock slot."""
        size = -(-payload_bytes // 4)
        end = self._process_words + words.PROCESS_BUFFERS * size
        if payload_bytes > wire.MAX_PAYLOAD_BYTES or end > words.PROCESS_WORDS:
            raise ValueError(f"the fabric has no room for {payload_bytes} bytes from node {node}")
        self._channels[node] = {"address": self._process_words, "words": size, "source": source}
        self._process_words = end
        self.watch(node, False)

    def watch(self, node: int, watched: bool) -> None:
        """MN: whether a cycle without this node's PRes counts against it."""
        word = words.channel_word(**self._channels[node], watch=watched)
        self.bus.write(reg.CHANNELS.address + 4 * node, word)

    def payload(self, node: int, limit: int = wire.MAX_PAYLOAD_BYTES) -> bytes:
        """Up to `limit` bytes of the channel's last payload, all from one frame."""
        channel = self._channels[node]
        self.write(reg.HOLD, node)
        held = words.PEER.unpack(self.read(reg.HELD))
        start = channel["address"] + held.buffer * channel["words"]
        size = min(held.size, limit, 4 * channel["words"])
        return self._read_bytes(reg.PROCESS.address + 4 * start, size)

    def record_field(self, node: int, span: wire.Span) -> int | None:
        """A field of the node's last interlock record, if it has sent one."""
        data = bytes(wire.PAYLOAD_OFFSET) + self.payload(node, span.end - wire.PAYLOAD_OFFSET)
        return span.get(data) if len(data) == span.end else None


def record_pres(extra: bytes = b"") -> frames.PRes:
    """The template of a PRes with the interlock record, and `extra` after it."""
    return frames.PRes(payload=bytes(wire.RECORD_BYTES) + extra)
