"""The receipt for an operator command."""

from __future__ import annotations

import threading

from permitline.commands import Command


class Ticket:
    """Follows one command. Any thread may read it."""

    def __init__(self, command: Command) -> None:
        self.command = command
        self._error: str | None = None
        self._done = threading.Event()

    @property
    def done(self) -> bool:
        """Every node concerned has applied the command, or `error` says why not."""
        return self._done.is_set()

    @property
    def error(self) -> str | None:
        """None while the command is under way, and after it has succeeded."""
        return self._error

    def wait(self, timeout_s: float | None = None) -> bool:
        """Block until `done`, and return it. Not for the thread that runs the application."""
        return self._done.wait(timeout_s)

    def _finish(self, error: str | None = None) -> None:
        self._error = error
        self._done.set()

    def __repr__(self) -> str:
        return f"<Ticket {self.command}: {self._error or ('done' if self.done else 'pending')}>"
