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
from .._pvs import MAX_SHORT_STRING, PV, Kind, Severity, Type
from .._service import Service
from . import access, numbers
from .puts import Puts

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
            self._define(pv)
        builder.LoadDatabase()
        self._writers = access.Writers()
        with access.installed(rules, rules_path):
            softioc.iocInit(asyncio_dispatcher.AsyncioDispatcher(self._loop))
        self._puts = Puts(service, self._restore)
        self._numbers = {
            pv.name: numbers.NumberRecord(pv) for pv in service.pvs if pv.name not in self._records
        }
        for name, reading in service.publisher.readings.items():
            self._publish(service.pvs[name], reading)
        service.publisher.on_reading = self._publish
        if service.simulation:
            service.simulation.listen(lambda: self._restore(service.pvs.of(Kind.SIM)))

    def close(self) -> None:
        self._puts.close()

    def _define(self, pv: PV) -> None:
        fields: dict[str, Any] = {"DESC": pv.desc}
        if pv.writable:
            fields |= {
                "initial_value": self._resting(pv),
                "always_update": True,
                "validate": partial(self._written, pv),
            }
            if pv.kind in _GROUPS:
                fields["ASG"] = _GROUPS[pv.kind]
            self._records[pv.name] = _writable(pv, fields)
            return
        fields |= {"TSE": -2, "ASG": access.READ_ONLY}
        if pv.type is not Type.STRING:
            numbers.define(pv, fields)
            return
        # `_publish` processes a passive record at once. I/O Intr would merge quick changes.
        fields |= {"SCAN": "Passive", "DISP": 0, "PINI": "NO"}
        if pv.length > MAX_SHORT_STRING:
            self._records[pv.name] = builder.longStringIn(pv.name, length=pv.length + 1, **fields)
        else:
            self._records[pv.name] = builder.stringIn(pv.name, **fields)

    def _publish(self, pv: PV, reading: Reading) -> None:
        value, severity, status, time_ns = reading
        if isinstance(value, str):
            text = value.encode(errors="replace")[: pv.length].decode(errors="ignore")
            stamp = ca_timestamp(*divmod(max(time_ns, numbers.EPICS_EPOCH_NS), SECOND))
            self._records[pv.name].set(text, int(severity), status, stamp)
            self._records[pv.name].set_field("PROC", 1)
            return
        self._numbers[pv.name].publish(reading)
        if severity is not Severity.INVALID and (setter := self._setters.get(pv.name)):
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


def _writable(pv: PV, fields: dict[str, Any]) -> Any:
    if pv.type is Type.BINARY:
        return builder.boolOut(pv.name, *pv.labels, **fields)
    if pv.type is Type.ENUM:
        return builder.mbbOut(pv.name, *pv.labels, **fields)
    if pv.type is Type.FLOAT:
        return builder.aOut(pv.name, EGU=pv.units, PREC=pv.precision, **fields)
    return builder.stringOut(pv.name, **fields)
