"""An object dictionary, and the codes with which it and SDO refuse an access."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import IntEnum

COMMUNICATION = range(0x1000, 0x2000)
APPLICATION = range(0x2000, 0x10000)

Address = tuple[int, int]
"""Index and sub-index."""


class Abort(IntEnum):
    TIMEOUT = 0x0504_0000
    UNKNOWN_COMMAND = 0x0504_0001
    OUT_OF_MEMORY = 0x0504_0005
    READ_ONLY = 0x0601_0002
    NO_OBJECT = 0x0602_0000
    LENGTH_MISMATCH = 0x0607_0010
    TOO_LONG = 0x0607_0012
    TOO_SHORT = 0x0607_0013
    NO_SUB_INDEX = 0x0609_0011
    OUT_OF_RANGE = 0x0609_0030
    TOO_HIGH = 0x0609_0031
    TOO_LOW = 0x0609_0032
    GENERAL = 0x0800_0000


class SdoError(Exception):
    """An access that was refused or did not finish."""

    def __init__(self, code: int, address: Address | None = None) -> None:
        super().__init__(code, address)
        self.code = code
        self.address = address

    def __str__(self) -> str:
        names = {int(code): code.name.lower().replace("_", " ") for code in Abort}
        place = "" if self.address is None else " at {:#06x}/{}".format(*self.address)
        return f"SDO abort {self.code:#010x} ({names.get(self.code, 'unknown code')}){place}"


@dataclass(frozen=True)
class Entry:
    """An unsigned number of `size` bytes or, with a default of bytes, a string of up to `size`.

    An entry with `source` is read from it each time. One with `sink` gives it what is written.
    """

    address: Address
    name: str
    size: int
    default: int | bytes = 0
    writable: bool = False
    low: int = 0
    high: int | None = None
    source: Callable[[], int] | None = None
    sink: Callable[[int], None] | None = None


class Dictionary:
    """Sub-index 0 of a record or array, its highest sub-index, is added by itself."""

    def __init__(self, entries: Iterable[Entry]) -> None:
        self.entries = {entry.address: entry for entry in entries}
        for index, sub in sorted(self.entries, reverse=True):
            self.entries.setdefault((index, 0), Entry((index, 0), "NumberOfEntries", 1, sub))
        self._written: dict[Address, bytes] = {}

    def __getitem__(self, address: Address) -> int:
        return int.from_bytes(self.read(address), "little")

    def read(self, address: Address) -> bytes:
        entry = self._entry(address)
        value = entry.source() if entry.source else self._written.get(address, entry.default)
        return value if isinstance(value, bytes) else value.to_bytes(entry.size, "little")

    def write(self, address: Address, data: bytes) -> None:
        entry = self._entry(address)
        if not entry.writable:
            raise SdoError(Abort.READ_ONLY, address)
        if len(data) > entry.size:
            raise SdoError(Abort.TOO_LONG, address)
        if isinstance(entry.default, int):
            value = int.from_bytes(data, "little")
            if len(data) < entry.size:
                raise SdoError(Abort.TOO_SHORT, address)
            if value < entry.low:
                raise SdoError(Abort.TOO_LOW, address)
            if entry.high is not None and value > entry.high:
                raise SdoError(Abort.TOO_HIGH, address)
            if entry.sink:
                entry.sink(value)
                return
        self._written[address] = data

    def restore(self, indices: range) -> None:
        """Give these objects their defaults again."""
        self._written = {key: data for key, data in self._written.items() if key[0] not in indices}

    def _entry(self, address: Address) -> Entry:
        if address not in self.entries:
            known = (address[0], 0) in self.entries
            raise SdoError(Abort.NO_SUB_INDEX if known else Abort.NO_OBJECT, address)
        return self.entries[address]
