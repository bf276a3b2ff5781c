"""The records of a plant, served over CA and PVA."""

from __future__ import annotations

import asyncio
import threading
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from softioc import asyncio_dispatcher, builder, softioc
from softioc.fields import ca_timestamp

from permitline._units import SECOND

from .._publisher import Reading, Value
from .._pvs import MAX_SHORT_STRING, PV, Kind, Type
from .._service import Service
from . import access
from .puts import Puts

_EPICS_EPOCH_NS = 631_152_000 * SECOND
_GROUPS = {
    Kind.RESET: "RESET",
    Kind.RESET_INPUT: "RESET",
    Kind.BYPASS: "BYPASS",
    Kind.MODE: "MODE",
    Kind.SET: "REMOTE",
    Kind.ALARMS_ACK: "ALARMS",
}
"""Access security groups. One that the file does not define falls back to DEFAULT."""
_SETTERS = {Kind.MODE_RBV: Kind.MODE, Kind.OUTPUT: Kind.SET, Kind.BYPASS_LEFT: Kind.BYPASS}


class Ioc:
    """Serves from when it is made until the process ends."""

    def __init__(self, service: Service, rules: str, rules_path: Path | None = None) -> None:
        self._service = service
        self._loop = asyncio.get_running_loop()
        self._thread = threading.get_ident()
        self._records: dict[str, Any] = {}
        self._setters = {
            service.pvs.find(shown, *pv.subject).name: pv
            for shown, kind in _SETTERS.items()
            for pv in service.pvs.of(kind)
        }
        for pv in service.pvs:
            self._records[pv.name] = self._build(pv)
        builder.LoadDatabase()
        self._writers = access.Writers()
        with access.installed(rules, rules_path):
            softioc.iocInit(asyncio_dispatcher.AsyncioDispatcher(self._loop))
        self._puts = Puts(service, self._restore)
        service.publisher.on_reading = self._publish
        if service.simulation:
            service.simulation.listen(lambda: self._restore(service.pvs.of(Kind.SIM)))

    def close(self) -> None:
        self._puts.close()

    def _build(self, pv: PV) -> Any:
        fields: dict[str, Any] = {"DESC": pv.desc}
        if pv.writable:
            fields |= {
                "initial_value": self._resting(pv),
                "always_update": True,
                "validate": partial(self._written, pv),
            }
            if pv.kind in _GROUPS:
                fields["ASG"] = _GROUPS[pv.kind]
        else:
            # `_publish` processes a passive record at once. I/O Intr would merge a pulse's edges.
            fields |= {"SCAN": "Passive", "TSE": -2, "DISP": 0, "ASG": access.READ_ONLY}
        record = _record(pv, fields)
        if not pv.writable:
            _set(record, pv, self._service.publisher.readings[pv.name])
        return record

    def _publish(self, pv: PV, reading: Reading) -> None:
        record = self._records[pv.name]
        _set(record, pv, reading)
        record.set_field("PROC", 1)
        if setter := self._setters.get(pv.name):
            self._restore([setter])

    def _written(self, pv: PV, record: Any, value: Value) -> bool:
        """In the thread of whoever wrote it."""
        if threading.get_ident() == self._thread:
            return True
        user = self._writers.take()
        with suppress(RuntimeError):
            self._loop.call_soon_threadsafe(lambda: self._puts.add(pv, value, user))
        return user is not None

    def _restore(self, pvs: list[PV]) -> None:
        """A PV that is written shows what is in effect, and a button springs back."""
        for pv in pvs:
            record = self._records[pv.name]
            value = self._puts.shown_reason() if pv.length else self._resting(pv)
            if not self._puts.is_pending(pv) and record.get() != value:
                record.set(value)

    def _resting(self, pv: PV) -> Value:
        service = self._service
        if pv.kind is Kind.SIM and service.simulation:
            return int(pv.subject[0] not in service.simulation.faulted)
        for shown, kind in _SETTERS.items():
            if pv.kind is kind:
                return service.publisher.readings[service.pvs.find(shown, *pv.subject).name].value
        return "" if pv.length else 0


def _record(pv: PV, fields: dict[str, Any]) -> Any:
    side = "Out" if pv.writable else "In"
    if pv.type is Type.BINARY:
        return getattr(builder, f"bool{side}")(pv.name, *pv.labels, **fields)
    if pv.type is Type.ENUM:
        return getattr(builder, f"mbb{side}")(pv.name, *pv.labels, **fields)
    if pv.type is Type.INTEGER:
        return getattr(builder, f"long{side}")(pv.name, EGU=pv.units, **fields)
    if pv.type is Type.FLOAT:
        return getattr(builder, f"a{side}")(pv.name, EGU=pv.units, PREC=pv.precision, **fields)
    if pv.length > MAX_SHORT_STRING:
        return getattr(builder, f"longString{side}")(pv.name, length=pv.length + 1, **fields)
    return getattr(builder, f"string{side}")(pv.name, **fields)


def _set(record: Any, pv: PV, reading: Reading) -> None:
    value, severity, status, time_ns = reading
    if isinstance(value, str):
        value = value.encode(errors="replace")[: pv.length].decode(errors="ignore")
    # A board whose clock was never set lives in 1970, which EPICS cannot express.
    stamp = ca_timestamp(*divmod(max(time_ns, _EPICS_EPOCH_NS), SECOND))
    record.set(value, int(severity), status, stamp)
