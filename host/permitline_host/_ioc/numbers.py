"""Records that show a number, written straight into EPICS's memory.

softioc's own device support calls back into Python for each record that is processed. That is too
slow to make the ten thousand records of a large plant INVALID within a second.
"""

from __future__ import annotations

import ctypes
import struct
from functools import cache
from typing import Any

from epicscorelibs.ioc import dbCore
from softioc import builder, imports

from permitline._units import SECOND

from .._publisher import Reading
from .._pvs import PV, Type

EPICS_EPOCH_NS = 631_152_000 * SECOND

_RECORDS = {
    Type.BINARY: ("bi", "H"),
    Type.ENUM: ("mbbi", "H"),
    Type.INTEGER: ("longin", "i"),
    Type.FLOAT: ("ai", "d"),
}
_STATES = "ZR ON TW TH FR FV SX SV EI NI TE EL TV TT FT FF"
_MENU = struct.Struct("H")
_STAMP = struct.Struct("II")
_LATEST_NS = (1 << 32) * SECOND - 1

# These keep the interpreter's lock, which the history's thread would take at every call. No thread
# that holds such a record needs that lock, as the record has no links and no Python behind it.
_lock, _process, _unlock = (
    ctypes.PYFUNCTYPE(ctypes.c_long, ctypes.c_void_p)((name, dbCore))
    for name in ("dbScanLock", "dbProcess", "dbScanUnlock")
)


class _Address(ctypes.Structure):
    """EPICS's dbAddr, with room to spare for the fields that are not used here."""

    _fields_ = (("record", ctypes.c_void_p), ("rest", ctypes.c_void_p * 15))


def define(pv: PV, fields: dict[str, Any]) -> None:
    """A soft record with no input link, so that processing it keeps what was written."""
    if pv.type is Type.BINARY:
        fields |= zip(("ZNAM", "ONAM"), pv.labels, strict=True)
    elif pv.type is Type.ENUM:
        fields |= zip((f"{state}ST" for state in _STATES.split()), pv.labels, strict=False)
    else:
        fields |= {"EGU": pv.units, **({"PREC": pv.precision} if pv.type is Type.FLOAT else {})}
    getattr(builder.records, _RECORDS[pv.type][0])(pv.name, **fields)


@cache
def _layout(kind: Type) -> tuple[struct.Struct, int, tuple[int, ...]]:
    """The form of VAL, the size that covers the fields, and their offsets."""
    name, code = _RECORDS[kind]
    found, value = imports.get_field_offsets(name), struct.Struct(code)
    sizes = {
        "VAL": value.size,
        "NSEV": _MENU.size,
        "NSTA": _MENU.size,
        "TIME": _STAMP.size,
        "UDF": 1,
    }
    if any(found[field][1] != size for field, size in sizes.items()):
        raise RuntimeError(f"this release of EPICS lays out a {name} record differently")
    end = max(found[field][0] + size for field, size in sizes.items())
    return value, end, tuple(found[field][0] for field in sizes)


class NumberRecord:
    """Of a PV that was defined before `iocInit`. Make it afterwards."""

    __slots__ = ("_memory", "_offsets", "_record", "_value")

    def __init__(self, pv: PV) -> None:
        address = _Address()
        if dbCore.dbNameToAddr(pv.name.encode(), ctypes.byref(address)):
            raise RuntimeError(f"EPICS has no record {pv.name}")
        self._record = ctypes.c_void_p(address.record)
        self._value, size, self._offsets = _layout(pv.type)
        self._memory = (ctypes.c_ubyte * size).from_address(address.record)

    def publish(self, reading: Reading) -> None:
        """Returns when each monitor has the update in its queue, so no edge is merged."""
        memory, (value, severity, status, time, undefined) = self._memory, self._offsets
        # A board whose clock was never set lives in 1970, which EPICS cannot express.
        stamp = divmod(min(max(reading.time_ns - EPICS_EPOCH_NS, 0), _LATEST_NS), SECOND)
        _lock(self._record)
        try:
            self._value.pack_into(memory, value, reading.value)
            _MENU.pack_into(memory, severity, reading.severity)
            _MENU.pack_into(memory, status, reading.status)
            _STAMP.pack_into(memory, time, *stamp)
            memory[undefined] = 0
            _process(self._record)
        finally:
            _unlock(self._record)
