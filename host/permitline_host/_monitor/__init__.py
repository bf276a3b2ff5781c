"""Monitoring of any EPICS PVs. docs/monitor.md describes it. Nothing here writes to a watched PV.

    reader, sheet, points, keys     from the files to a `MonitorFile`
    sorter, acquisition             from updates to machine cycles
    checks, tree, edits, monitor    from values to levels, roll-ups and alarms
    pvs, outputs, screens, service  the IOC, the history and the console

Only `service` loads EPICS.
"""

from .model import MonitorFile, Point
from .reader import load_monitor

__all__ = ["MonitorFile", "Point", "load_monitor"]
