"""Files for other tools, made from a plant. To add a kind, give `KINDS` its function."""

from __future__ import annotations

from collections.abc import Callable

from permitline.plant import Plant

from .alarm_tree import alarm_tree
from .archiver import archiver_list
from .displays import displays
from .pv_list import pv_list

KINDS: dict[str, Callable[[Plant], dict[str, str]]] = {
    "alarms": alarm_tree,
    "displays": displays,
    "archiver": archiver_list,
    "pvs": pv_list,
}
"""Each gives the text of its files, by their paths below the output folder."""
