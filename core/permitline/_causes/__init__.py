"""The first fault: the earliest event that made an output fall. See docs/post-mortem.md."""

from .finder import Causes
from .record import Cause, Happening, is_general_reset, rank_of
from .watch import Watch

__all__ = ["Cause", "Causes", "Happening", "Watch", "is_general_reset", "rank_of"]
