"""Watches that the networks of a plant have one mode."""

from __future__ import annotations

from ._state import PlantState

CONFLICT_S = 2.0
"""The networks never change mode at one instant, so a shorter difference is no alarm."""


class Modes:
    def __init__(self, state: PlantState) -> None:
        self._state = state
        self._since_s: dict[object, float] = {}

    def look(self, now_s: float, time_ns: int) -> None:
        """Call it a few times a second. `now_s` is monotonic, and `time_ns` stamps the changes."""
        state = self._state
        modes = {name: each.mode for name, each in state.networks.items() if each.linked}
        differ = self._lasted(state, len(set(modes.values())) > 1, now_s) >= CONFLICT_S
        conflict = ", ".join(f"{name}: {mode}" for name, mode in modes.items()) if differ else ""
        state.change(state, time_ns, mode_conflict=conflict)

    def _lasted(self, subject: object, holds: bool, now_s: float) -> float:
        """How long it has held without a break; less than 0 if it does not."""
        if not holds:
            self._since_s.pop(subject, None)
            return -1
        return now_s - self._since_s.setdefault(subject, now_s)
