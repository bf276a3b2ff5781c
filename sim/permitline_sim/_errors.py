"""The twin's own failures."""

from __future__ import annotations


class TwinError(RuntimeError):
    """The simulated plant did not do what it must: it did not boot, or a bus access failed."""


class ApplicationError(TwinError):
    """A node's application raised the exception that is this one's `__cause__`."""
