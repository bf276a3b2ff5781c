"""The functions that want to hear of something."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Generic, ParamSpec

_P = ParamSpec("_P")

_log = logging.getLogger("permitline.host")


class Listeners(Generic[_P]):
    """`subject` names what they hear of, for the log."""

    def __init__(self, subject: str) -> None:
        self._subject = subject
        self._all: list[Callable[_P, object]] = []

    def add(self, listener: Callable[_P, object]) -> Callable[[], None]:
        """Returns the function that removes it."""
        self._all.append(listener)
        return lambda: self._all.remove(listener)

    def tell(self, *arguments: _P.args, **keywords: _P.kwargs) -> None:
        for listener in tuple(self._all):
            try:
                listener(*arguments, **keywords)
            except Exception:
                # A broken page must not keep a change from the PVs, or the other way round.
                _log.exception("a listener failed on %s", self._subject)
