"""The fabric's registers by name, over a bus."""

from __future__ import annotations

import struct
from collections.abc import Iterable, Sequence

from permitline._fabric import registers as reg
from permitline._fabric.bits import from_words, to_words
from permitline._fabric.registers import Register, Window

from .bus import Bus

SETTLE_READS = 1000


class FabricError(RuntimeError):
    """The fabric is not Permitline's, or does not do what its registers promise."""


class Registers:
    def __init__(self, bus: Bus) -> None:
        self.bus = bus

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
        if not any(self.read(register) & mask == wanted for _ in range(SETTLE_READS)):
            raise FabricError(f"{register.name} never shows {fields}")

    def ticks(self) -> int:
        address = reg.TICKS.address
        while True:
            high = self.bus.read(address + 4)
            both = self.bus.read_block(address, 2)
            if both[1] == high:
                return from_words(both)

    def counters(self) -> dict[str, int]:
        first, *_, last = reg.COUNTERS.values()
        return dict(zip(reg.COUNTERS, self.read_run(first, last).values(), strict=True))

    def _read_bytes(self, address: int, size: int) -> bytes:
        block: Sequence[int] = self.bus.read_block(address, -(-size // 4)) if size else ()
        return struct.pack(f"<{len(block)}I", *block)[:size]
