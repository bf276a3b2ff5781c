"""The error that Permitline raises for bad input."""

from __future__ import annotations

import os

from permitline._text import located

__all__ = ["InputError"]


class InputError(ValueError):
    """A file or argument that cannot be used. `str()` gives `file:line: cause`."""

    def __init__(
        self, cause: str, path: str | os.PathLike[str] | None = None, line: int | None = None
    ) -> None:
        super().__init__(cause, path, line)
        self.cause = cause
        self.path = path
        self.line = line

    def __str__(self) -> str:
        return located(self.cause, self.path, self.line)

    def at(self, path: str | os.PathLike[str] | None, line: int | None = None) -> InputError:
        """This error with the given place, unless it already names one."""
        if self.path is not None:
            return self
        return InputError(self.cause, path, self.line or line)
