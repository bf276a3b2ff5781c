"""Files for other tools, made from a plant. To add a kind, give `KINDS` its function."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from permitline.plant import Plant

from .alarm_tree import alarm_tree
from .archiver import archiver_list
from .cdc import cdc
from .displays import displays
from .pv_list import pv_list
from .xdd import xdd

KINDS: dict[str, Callable[[Plant], Mapping[str, str | bytes]]] = {
    "alarms": alarm_tree,
    "displays": displays,
    "archiver": archiver_list,
    "pvs": pv_list,
    "xdd": xdd,
    "cdc": cdc,
}
"""Each gives the content of its files, by their paths below the output folder."""
