"""A CN's object dictionary, and the part of it that the MN configures."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from enum import IntFlag
from functools import partial

from permitline._fabric import latency
from permitline._fabric import registers as reg
from permitline._fabric.tables import CLOCK_NS
from permitline._powerlink import nmt, wire
from permitline._powerlink.dictionary import Abort, Address, Dictionary, Entry, SdoError
from permitline._powerlink.frames import IdentResponse
from permitline._timing import MAX_CYCLE_NS, NetworkPlan

from ._driver import MIN_PAYLOAD_BYTES
from ._node import THRESHOLD, Node

CYCLE_US = (0x1006, 0)
CONFIGURATION_DATE = (0x1020, 1)
CONFIGURATION_TIME = (0x1020, 2)
SDO_TIMEOUT_MS = (0x1300, 0)
SOC_TOLERANCE_NS = (0x1C14, 0)
BASIC_ETHERNET_US = (0x1F99, 0)
THRESHOLDS = {
    "collision": (0x1C0A, 3),
    "lost_soc": (0x1C0B, 3),
    "lost_soa": (0x1C0C, 3),
    "lost_preq": (0x1C0D, 3),
    "crc": (0x1C0F, 3),
}

LATENCY_NS = latency.CN_TURNAROUND * CLOCK_NS
MAX_TOLERANCE_NS = ((1 << reg.SOC_TOLERANCE.layout.width) - 1) * CLOCK_NS
# Isochronous, SDO by ASnd, extended NMT commands, node id by software, PollResponse Chaining.
_FEATURES = 1 << 0 | 1 << 2 | 1 << 5 | 1 << 10 | 1 << 18
_PRODUCT = int.from_bytes(b"PL", "big")
_COUNTERS = {
    "collision": ("collision_0", "collision_1", "collision_own"),
    "crc": ("rx_fcs",),
    **{name: (name,) for name in ("lost_soc", "lost_soa", "lost_preq")},
}
_NO_COMMAND = 0xFF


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


def build_dictionary(
    node: Node,
    error_register: Callable[[], int],
    chain_time_ns: Callable[[], int | None],
    reset: Callable[[nmt.Order], None],
) -> Dictionary:
    def count(names: tuple[str, ...]) -> int:
        return sum(node.driver.read(reg.COUNTERS[name]) for name in names) & 0xFFFF_FFFF

    def command(code: int) -> None:
        if code != _NO_COMMAND:
            if not nmt.Order.RESET_NODE <= code <= nmt.Order.SW_RESET:
                raise SdoError(Abort.OUT_OF_RANGE)
            reset(nmt.Order(code))

    setting = partial(Entry, size=4, writable=True)
    entries = [
        Entry((0x1000, 0), "NMT_DeviceType", 4),
        Entry((0x1001, 0), "ERR_ErrorRegister", 1, source=error_register),
        setting(CYCLE_US, "NMT_CycleLen", high=MAX_CYCLE_NS // 1000),
        Entry((0x1008, 0), "NMT_ManufactDevName", 32, b"Permitline"),
        Entry((0x1018, 1), "VendorId", 4),
        Entry((0x1018, 2), "ProductCode", 4, _PRODUCT),
        Entry((0x1018, 3), "RevisionNo", 4, reg.MAGIC & 0xFFFF),
        Entry((0x1018, 4), "SerialNo", 4),
        setting(CONFIGURATION_DATE, "ConfDate"),
        setting(CONFIGURATION_TIME, "ConfTime"),
        Entry((0x1030, 1), "InterfaceIndex", 2, 1),
        Entry((0x1030, 4), "InterfaceMtu", 2, wire.MAX_FRAME_BYTES - wire.ETHERNET_HEADER_BYTES),
        Entry((0x1030, 5), "InterfacePhysAddress", 6, node.driver.mac),
        setting(SDO_TIMEOUT_MS, "SDO_SequLayerTimeout", default=15_000, low=100),
        setting(
            SOC_TOLERANCE_NS, "DLL_CNLossOfSocTolerance", default=100_000, high=MAX_TOLERANCE_NS
        ),
        Entry((0x1F82, 0), "NMT_FeatureFlags", 4, _FEATURES),
        Entry((0x1F83, 0), "NMT_EPLVersion", 1, wire.VERSION),
        Entry((0x1F8C, 0), "NMT_CurrNMTState", 1, source=lambda: node.state),
        Entry((0x1F93, 1), "NodeID", 1, node.id),
        Entry((0x1F93, 2), "NodeIDByHW", 1),
        Entry((0x1F98, 1), "IsochrTxMaxPayload", 2, wire.MAX_PAYLOAD_BYTES),
        Entry((0x1F98, 2), "IsochrRxMaxPayload", 2, wire.MAX_PAYLOAD_BYTES),
        Entry((0x1F98, 3), "PResMaxLatency", 4, LATENCY_NS),
        Entry((0x1F98, 4), "PReqActPayloadLimit", 2, MIN_PAYLOAD_BYTES),
        Entry((0x1F98, 5), "PResActPayloadLimit", 2, MIN_PAYLOAD_BYTES),
        Entry((0x1F98, 6), "ASndMaxLatency", 4, LATENCY_NS),
        Entry((0x1F98, 7), "MultiplCycleCnt", 1),
        Entry((0x1F98, 8), "AsyncMTU", 2, wire.ASYNC_MTU),
        Entry((0x1F98, 9), "Prescaler", 2),
        Entry((0x1F98, 10), "PResMode", 1, source=lambda: chain_time_ns() is not None),
        Entry((0x1F98, 11), "PResTimeFirst", 4, source=lambda: chain_time_ns() or 0),
        setting(BASIC_ETHERNET_US, "NMT_CNBasicEthernetTimeout", default=5_000_000),
        Entry((0x1F9E, 0), "NMT_ResetCmd", 1, _NO_COMMAND, writable=True, sink=command),
        Entry((0x2000, 1), "NetworkIdentity", 4, node.identity),
        Entry((0x2000, 2), "ConfigurationHash", 64, node.plant.config_hash.encode()),
        Entry((0x2000, 3), "Mode", 1, source=lambda: node.interlock.mode),
    ]
    for name, (index, sub) in THRESHOLDS.items():
        entries.append(
            Entry((index, 1), "CumulativeCnt", 4, source=partial(count, _COUNTERS[name]))
        )
        entries.append(setting((index, sub), "Threshold", default=THRESHOLD, high=255))
    return Dictionary(entries)


def ident_response(objects: Dictionary, node: int) -> IdentResponse:
    return IdentResponse(
        features=objects[0x1F82, 0],
        mtu=objects[0x1F98, 8],
        poll_in_bytes=objects[0x1F98, 4],
        poll_out_bytes=objects[0x1F98, 5],
        response_ns=objects[0x1F98, 3],
        device_type=objects[0x1000, 0],
        vendor=objects[0x1018, 1],
        product=objects[0x1018, 2],
        revision=objects[0x1018, 3],
        serial=objects[0x1018, 4],
        vendor_word=objects[0x2000, 1],
        configuration_date=objects[CONFIGURATION_DATE],
        configuration_time=objects[CONFIGURATION_TIME],
        host_name=f"permitline-{node}".encode(),
    )
