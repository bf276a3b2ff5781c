"""A made-up I/O module as an XDD, and plants that include it."""

from pathlib import Path

from tests.support.plants import network, write_plant

DYNAMIC, MULTIPLEXED = 0x45, 0x245
_TYPES = {1: "0001", 8: "0005", 16: "0006", 32: "0007", 64: "001B"}


def _variable(tag, key, bits, access, default, pdo="no"):
    value = "" if default is None else f' defaultValue="{default}"'
    return (
        f'<{tag} {key} name="V" objectType="7" dataType="{_TYPES[bits]}" accessType="{access}"'
        f' PDOmapping="{pdo}"{value}/>'
    )


def _simple(index, *variable):
    return _variable("Object", f'index="{index:04X}"', *variable)


def _record(index, members, count=None):
    rows = [count or (8, "const", len(members)), *members]
    lines = [_variable("SubObject", f'subIndex="{n:02X}"', *row) for n, row in enumerate(rows)]
    return "\n".join([f'<Object index="{index:04X}" name="R" objectType="9">', *lines, "</Object>"])


def _pdo(index, entries, access):
    words = [*entries, *[0] * (16 - len(entries))]
    return "\n".join(
        [
            _record(index - 0x200, [(8, access, 0), (8, access, 0)]),
            _record(index, [(64, access, word) for word in words], (8, access, len(entries))),
        ]
    )


def io_module(
    *, features=MULTIPLEXED, fixed=False, receive=(), transmit=(), latency_ns=2000, least_us=0
):
    """Sixteen bytes of digital inputs, five of outputs, a 16-bit status word and a flag."""
    access = "ro" if fixed else "rw"
    timing = [(16, "const", 100)] * 2 + [(32, "const", latency_ns)] + [(16, "rw", 36)] * 2
    timing += [(32, "const", latency_ns), (8, "rw", 0), (16, "rw", 300)]
    objects = [
        _simple(0x1000, 32, "const", 0xF0191),
        _simple(0x1006, 32, "rw", 0),
        _record(0x1018, [(32, "const", 0xABC), (32, "const", 77)]),
        _record(0x1020, [(32, "rw", 0)] * 2),
        _pdo(0x1600, receive, access),
        _pdo(0x1601, (), access),
        _pdo(0x1A00, transmit, access),
        _simple(0x1C14, 32, "rw", 100_000),
        _simple(0x1F82, 32, "const", features),
        _record(0x1F98, timing),
        _record(0x1F9B, [(8, "rw", 0)] * 20),
        _simple(0x2000, 16, "ro", 0, "TPDO"),
        _simple(0x2001, 1, "ro", "false", "TPDO"),
        _record(0x6000, [(8, "ro", 0, "TPDO")] * 16),
        _record(0x6200, [(8, "rw", 0, "RPDO")] * 5),
    ]
    return "\n".join(
        [
            "<ISO15745ProfileContainer><ISO15745Profile><ProfileBody><ApplicationLayers>",
            "<ObjectList>",
            *objects,
            "</ObjectList></ApplicationLayers><NetworkManagement>",
            f'<GeneralFeatures NMTCycleTimeMin="{least_us}" NMTCycleTimeMax="60000"/>',
            "</NetworkManagement></ProfileBody></ISO15745Profile></ISO15745ProfileContainer>",
        ]
    )


def mixed_plant(folder, signals, rules, nodes=(1, 7), foreign=({"node": 7},), xdd=None, **keys):
    """`foreign` has the keys of each [[network.foreign]], and `keys` go to the network."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    (Path(folder) / "io.xdd").write_text(xdd or io_module(), encoding="utf-8")
    wires = keys.pop("wires", ())
    tables = [{"file": "io.xdd", **each} for each in foreign]
    return write_plant(folder, signals, rules, [network(nodes, foreign=tables, **keys)], wires)
