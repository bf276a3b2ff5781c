"""The history: samples, alarms, operator actions and post-mortems in one SQLite file.

    history = History(path, retention=settings.retention, on_problem=report)
    resume_at = history.cursor("main")
    stored = history.write([Sample("P:A", time_ns, 0, severity=2)], Cursor("main", "boot-7", 41))
    await asyncio.wrap_future(stored)            # on disk: event 41 may be acknowledged
    page = await history.reader.alarms(name="*VAC*")
    app.add_routes(archiver.routes(history.reader))

Only opening and closing wait for the disk. docs/history.md describes what is kept.
"""

from .reader import Page, Reader
from .records import Action, AlarmEntry, Channel, Cursor, PostMortem, Record, Sample, State
from .retention import Retention
from .store import Backlog, History

__all__ = [
    "Action",
    "AlarmEntry",
    "Backlog",
    "Channel",
    "Cursor",
    "History",
    "Page",
    "PostMortem",
    "Reader",
    "Record",
    "Retention",
    "Sample",
    "State",
]
