"""Turns a monitor's results into the values of its PVs and the history's samples."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from permitline._text import printable
from permitline._units import MS

from .._alarms import Alarms, Level
from .._channels import Update
from .._history import Action, Channel, Sample
from .._keeping import Keeping
from .._pvs import SYSTEM, Kind, Severity
from .acquisition import Cycle
from .checks import Check, Unusable, Watch, usable
from .model import BIT, MonitorFile, Status
from .monitor import Monitor, sentence
from .pvs import MonitorPV, group_pv
from .tree import Branch, Node

Publish = Callable[[str, Any, int, int, int], object]

_OK, _MINOR, _MAJOR, _INVALID = map(int, Severity)
# EPICS's alarm status for each severity: none, STATE, STATE and COMM.
_STATUS = (0, 7, 7, 9)
_SEVERITY = tuple(status.level.severity for status in Status)
_NOTHING = np.empty(0)
_HEALTH = {
    "CYCLE:MARKER": Level.MAJOR,
    "MODE:KNOWN": Level.MINOR,
    Kind.HISTORY.value.pattern: Level.MAJOR,
    Kind.DELIVERY.value.pattern: Level.MINOR,
}


def define_health(file: MonitorFile, pvs: Iterable[MonitorPV], alarms: Alarms) -> None:
    for pv in pvs:
        if not pv.subject and pv.name.removeprefix(f"{file.pv_prefix}:") in _HEALTH:
            alarms.define(pv.name, (SYSTEM,), pv.description, latching=False)


class Outputs:
    """Call `tick` every 0.1 s, and `close` at the end."""

    def __init__(
        self, monitor: Monitor, pvs: list[MonitorPV], keeping: Keeping, publish: Publish
    ) -> None:
        self._monitor, self._keeping, self._publish = monitor, keeping, publish
        self._prefix = monitor.file.pv_prefix
        self._archived = {pv.name for pv in pvs if pv.archived}
        self._last: dict[str, tuple[Any, int]] = {}
        self._statuses: dict[Check, Status] = {}
        self._samples: list[Sample] = []
        self._started_s = time.monotonic()
        suffixes = ("STATUS", "VALUE", "DIFF", "PEAK", "FLAG", "MFLAG")
        self._names = {
            check: tuple(f"{self._prefix}:{name}:{suffix}" for suffix in suffixes)
            for name, check in monitor.checks.items()
        }
        keeping.history.offer(
            Channel(pv.name, pv.description, pv.units, pv.precision, pv.labels)
            for pv in pvs
            if pv.archived
        )
        for check in monitor.checks.values():
            self._point(check)
            self._stored(check)
        for group in monitor.groups.values():
            self._group(group, time.time_ns())
        self._own(Kind.COMMAND_RESULT.value.pattern, "")
        monitor.checked.add(self._point)
        monitor.rolled_up.add(self._group)
        monitor.edited.add(self._stored)
        monitor.came_late.add(self._late)
        monitor.reported.add(self._report)
        monitor.listen_to_cycles(self._cycle)

    def tick(self) -> None:
        monitor, keeping = self._monitor, self._keeping
        summary = keeping.alarms.summary()
        self._own(Kind.HEARTBEAT.value.pattern, int(time.monotonic() - self._started_s) % 2**31)
        self._own(Kind.ALARMS_ACTIVE.value.pattern, summary.active)
        self._own(Kind.ALARMS_UNACKED.value.pattern, summary.unacknowledged)
        self._own("CYCLE:INCOMPLETE", monitor.incomplete)
        self._own("CYCLE:LATE", monitor.late)
        self._health(Kind.HISTORY.value.pattern, keeping.history.problem)
        self._health(Kind.DELIVERY.value.pattern, keeping.delivery_problem)
        if (marking := monitor.acquisition.marking) is not None:
            self._health("CYCLE:MARKER", None if marking else "no cycle is being marked")
        if monitor.file.mode_pv and (monitor.mode is not None or not monitor.is_patient):
            problem = "the mode is not known, so it switches nothing off"
            self._health("MODE:KNOWN", problem if monitor.mode is None else None)
        samples, self._samples = self._samples, []
        keeping.history.offer(samples)

    def close(self) -> None:
        """The history shows every PV as INVALID from here on."""
        now_ns = time.time_ns()
        for name, (value, severity) in self._last.items():
            if name in self._archived and severity != _INVALID:
                self._samples.append(Sample(name, now_ns, value, _INVALID, _STATUS[_INVALID]))
        self._keeping.history.offer(self._samples)

    def _point(self, check: Check) -> None:
        """A value is stamped again in each cycle, but monitors and the history get only changes."""
        status, value, difference, peak, flag, modified = self._names[check]
        point, time_ns, put = check.point, check.time_ns, self._put
        if self._statuses.get(check) is not check.status:
            self._statuses[check] = check.status
            put(status, int(check.status), _SEVERITY[check.status], time_ns)
        unknown = _NOTHING if point.length else 0 if point.kind == BIT else math.nan
        if check.value is None:
            put(value, unknown, _INVALID, time_ns)
        else:
            put(value, check.value, _OK, time_ns, point.deadband)
        if isinstance(check, Watch):
            is_valid = check.level is not Level.INVALID
            severity = check.flag if is_valid else _INVALID
            shown = check.difference if is_valid else unknown
            put(difference, shown, severity, time_ns, point.deadband)
            if point.length:
                put(peak, check.peak, severity, time_ns, point.deadband)
            put(flag, check.flag, severity, time_ns)
            put(modified, check.modified_flag, severity if check.level else _OK, time_ns)

    def _stored(self, node: Node) -> None:
        if isinstance(node, Check) and node.point.setpoint:
            value, severity = node.settings["reference"], _OK
            if value is None:
                value, severity = _NOTHING if node.point.length else math.nan, _INVALID
            self._put(f"{self._prefix}:{node.point.name}:STORED", value, severity, time.time_ns())

    def _group(self, group: Branch, time_ns: int) -> None:
        name = group_pv(self._prefix, group.path)
        self._change(name, int(group.status), _SEVERITY[group.status], time_ns)

    def _late(self, check: Check, update: Update, time_ns: int) -> None:
        """Too late for the PVs, which have moved on. The history still gets it in its cycle."""
        name, point = self._names[check][1], check.point
        if name in self._archived:
            try:
                value = usable(update, 0)
            except Unusable:
                return
            value = int(value) >> point.bit & 1 if point.kind == BIT else float(value)
            self._samples.append(Sample(name, time_ns, value))

    def _cycle(self, cycle: Cycle) -> None:
        self._put(f"{self._prefix}:CYCLE:CHECK_TIME", self._monitor.check_ns / MS, 0, cycle.time_ns)
        self._put(f"{self._prefix}:CYCLE:COUNT", cycle.number, _OK, cycle.time_ns)

    def _report(self, action: Action) -> None:
        if action.user:
            name = f"{self._prefix}:{Kind.COMMAND_RESULT.value.pattern}"
            self._publish(name, printable(sentence(action)), _OK, 0, action.time_ns)

    def _own(self, suffix: str, value: Any, severity: int = _OK) -> None:
        self._change(f"{self._prefix}:{suffix}", value, severity, time.time_ns())

    def _health(self, suffix: str, problem: str | None) -> None:
        level = _HEALTH[suffix] if problem else Level.OK
        self._own(suffix, int(not problem), level.severity)
        self._keeping.alarms.update(f"{self._prefix}:{suffix}", level, problem or "")

    def _change(self, name: str, value: Any, severity: int, time_ns: int) -> None:
        if self._last.get(name) != (value, severity):
            self._put(name, value, severity, time_ns)
            self._last[name] = (value, severity)

    def _put(self, name: str, value: Any, severity: int, time_ns: int, deadband: float = 0) -> None:
        self._publish(name, value, severity, _STATUS[severity], time_ns)
        if name not in self._archived:
            return
        last = self._last.get(name)
        if last and last[1] == severity:
            if last[0] == value or (last[0] != last[0] and value != value):
                return
            if deadband and abs(value - last[0]) <= deadband:
                return
        self._last[name] = (value, severity)
        self._samples.append(Sample(name, time_ns, value, severity, _STATUS[severity]))
