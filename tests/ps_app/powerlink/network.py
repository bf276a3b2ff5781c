"""A plant-less MN and its CNs on the twin, and CDCs in openCONFIGURATOR's manner for them."""

import struct

from permitline._powerlink import frames
from permitline._powerlink.mapping import word
from permitline_ps.powerlink import ControlledNode, ManagingNode, ObjectDictionary
from tests.ps_app.rig import MN, Rig, line_plant

IN, WIDE, OUT = (0x6000, 1), (0x6000, 2), (0x6200, 1)
GAIN, BLOB = (0x2000, 0), (0x2001, 0)
CYCLE_US = 30
OPTIONAL, MANDATORY, ASYNC_ONLY, MULTIPLEXED = 0x7, 0xF, 0x107, 0x207


def device(**identity):
    objects = ObjectDictionary(**{"device_type": 0x191, "vendor": 0x123, **identity})
    objects.add(*IN, "In", "Unsigned8", access="ro", pdo="transmit")
    objects.add(*WIDE, "Wide", "Integer16", -2, access="ro", pdo="transmit")
    objects.add(*OUT, "Out", "Unsigned8", pdo="receive")
    objects.add(*GAIN, "Gain", "Unsigned16", 1, high=10)
    objects.add(*BLOB, "Blob", "Domain", size=2000)
    return objects


def cdc(entries):
    """Each entry is an index, a sub-index, and bytes or else a number and its size."""
    data = struct.pack("<I", len(entries))
    for index, sub, value, *size in entries:
        value = value.to_bytes(*size, "little") if size else value
        data += struct.pack("<HBI", index, sub, len(value)) + value
    return data


def download(more=()):
    return [
        *((0x1600, 0, 0, 1), (0x1A00, 0, 0, 1), (0x1006, 0, CYCLE_US, 4)),
        *((0x1020, 1, 12580, 4), (0x1020, 2, 777, 4), (0x1C14, 0, 8000, 4), *more),
        (0x1600, 1, word(OUT, 0, 8), 8),
        *((0x1A00, 1, word(IN, 0, 8), 8), (0x1A00, 2, word(WIDE, 16, 16), 8)),
        *((0x1600, 0, 1, 1), (0x1A00, 0, 2, 1)),
    ]


def write_cdc(folder, nodes, more=(), downloads=None):
    """`nodes` has each node's 0x1F81. Node n's values are at sub-index n of the process image."""
    entries = [(0x1F81, node, flags, 4) for node, flags in nodes.items()]
    entries += [(0x1006, 0, CYCLE_US, 4), (0x1F8A, 2, 5000, 4)]
    for k, node in enumerate(nodes):
        entries += [
            *((0x1F26, node, 12580, 4), (0x1F27, node, 777, 4), (0x1F92, node, 5000, 4)),
            *((0x1400 + k, 1, node, 1), (0x1800 + k, 1, node, 1)),
            (0x1600 + k, 1, word((0xA4C0, node), 0, 8), 8),
            (0x1600 + k, 2, word((0xA540, node), 16, 16), 8),
            (0x1A00 + k, 1, word((0xA040, node), 0, 8), 8),
            *((0x1600 + k, 0, 2, 1), (0x1A00 + k, 0, 1, 1)),
            (0x1F22, node, cdc(download((downloads or {}).get(node, ())))),
        ]
    entries += [*more, *((0x1F81, node, flags | 1 << 31, 4) for node, flags in nodes.items())]
    (folder / "mnobd.cdc").write_bytes(cdc(entries))
    return folder / "mnobd.cdc"


class Network(Rig):
    """`devices` has each CN's dictionary, in cable order. `options` are by node id."""

    def __init__(self, folder, network, devices, options=None, speed_mbit=1000):
        def make(bus, plant, name, node):
            own = {"speed_mbit": speed_mbit, **(options or {}).get(node, {})}
            if node == MN:
                return ManagingNode(bus, network, **own)
            return ControlledNode(bus, node, devices[node], **own)

        super().__init__(line_plant(folder, "polled", tuple(devices)), application=make)
        self.heard = []
        self[MN].tap(1, self._keep)

    def _keep(self, frame):
        if frame.good and frames.is_powerlink(frame.data):
            self.heard.append(frames.decode(frame.data[:-4]))

    def cn(self, node):
        return self[node].application

    def until(self, condition, cycles=300):
        return self.run_until(condition, cycles * CYCLE_US * 1000)

    def spin(self, cycles):
        self.run(cycles * CYCLE_US * 1000)

    def start(self, cycles=300):
        assert self.until(lambda: self.mn and self.mn.ready, cycles), self.mn.diagnostics
        self.spin(3)

    def result(self, future, cycles=300):
        assert self.until(future.done, cycles)
        return future.result()

    def sent(self, kind, **fields):
        found = (frame for frame in self.heard if type(frame) is kind)
        return [f for f in found if all(getattr(f, k) == v for k, v in fields.items())]

    def orders(self, node):
        return [f.command for f in self.sent(frames.NmtCommand) if f.destination in (node, 255)]
