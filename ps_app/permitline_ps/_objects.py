"""A plant CN's object dictionary, and the part of it that the MN configures."""

from __future__ import annotations

import zlib
from enum import IntFlag
from functools import partial

from permitline._device import own
from permitline._fabric import registers as reg
from permitline._powerlink import profile
from permitline._powerlink.dictionary import Address, Dictionary
from permitline._powerlink.profile import CONFIGURATION_DATE as CONFIGURATION_DATE
from permitline._powerlink.profile import CONFIGURATION_TIME as CONFIGURATION_TIME
from permitline._powerlink.profile import CYCLE_US, SOC_TOLERANCE_NS
from permitline._timing import NetworkPlan

from ._controlled import MAX_TOLERANCE_NS
from ._node import THRESHOLD, Node

THRESHOLDS = {name: (index, 3) for name, (index, _) in profile.SYMPTOMS.items()}


class Unfit(IntFlag):
    """Why a CN will not start, in the device errors of its StatusResponse."""

    SELF_TEST = 1
    TABLES = 2
    DUPLICATE = 4


def configuration(plan: NetworkPlan, identity: int) -> dict[Address, int]:
    """What the MN writes to every CN. The date and time, written last, are a digest of the rest.

    Damaged frames and collisions cause no reaction: one bad cable must not stop the nodes behind
    it, and stale data is caught by the age of the interlock records.
    """
    values = {
        CYCLE_US: plan.cycle_ns // 1000,
        SOC_TOLERANCE_NS: min(plan.soc_tolerance_ns, MAX_TOLERANCE_NS),
        **{THRESHOLDS[name]: THRESHOLD for name in ("lost_soc", "lost_soa", "lost_preq")},
        **{THRESHOLDS[name]: 0 for name in ("crc", "collision")},
    }
    digest = zlib.crc32(b"".join(v.to_bytes(4, "little") for v in (identity, *values.values())))
    days, milliseconds = divmod(digest, 86_400_000)
    return {**values, CONFIGURATION_DATE: days + 1, CONFIGURATION_TIME: milliseconds}


def build_dictionary(node: Node, foreign: bool) -> Dictionary:
    def word(address: int) -> int:
        return node.bus.read(address)

    objects = Dictionary(own.entries(foreign))
    for address in (own.IDENTITY, own.RECORD_IDENTITY):
        objects.bind(address, lambda: node.identity)
    for address in (own.MODE, own.RECORD_MODE):
        objects.bind(address, lambda: node.interlock.mode)
    objects.bind(own.HASH, node.plant.config_hash.encode)
    objects.bind(own.PERMITS, partial(word, reg.PERMIT.address))
    for index, register in ((own.FAULTS, reg.LATCHED), (own.LIVE, reg.LIVE)):
        for sub in own.WORDS:
            objects.bind((index, sub), partial(word, register.address + 4 * (sub - 1)))
    return objects
