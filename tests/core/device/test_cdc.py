import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from permitline._device.cdc import MAX_DEPTH
from tests.core.device.reading import (
    assert_read_or_refused,
    output,
    real_files,
    refusal,
    report,
    saved,
)


def le(value, size):
    return value.to_bytes(size, "little")


def cdc(*entries):
    packed = (le(index, 2) + le(sub, 1) + le(len(data), 4) + data for index, sub, data in entries)
    return le(len(entries), 4) + b"".join(packed)


OF_NODE = cdc((0x1A00, 0, b"\0"), (0x1A00, 1, le(0x0008_0010_0002_6000, 8)), (0x1A00, 0, b"\1"))
NETWORK = cdc(
    (0x1F81, 7, le(7, 4)),
    (0x1006, 0, le(400, 4)),
    (0x1F92, 7, le(25000, 4)),
    (0x1F22, 7, OF_NODE),
    (0x1F81, 7, le(0x8000_400B, 4)),
)


def test_the_last_write_describes_the_network(tmp_path):
    path = saved(tmp_path, NETWORK)
    found = report(path)
    assert (found["kind"], found["entries"], found["cycle_us"]) == ("cdc", 5, 400)
    (node,) = found["nodes"]
    assert (node["node"], node["pres_timeout_ns"], node["entries"]) == (7, 25000, 3)
    assert node["flags"] == ["exists", "cn", "mandatory", "chained", "valid"]
    assert tuple(node["pdo"][0]["mapping"][0].values()) == (0x6000, 2, 16, 8)
    assert [w["value"] for w in report(path, "--object", "1F81")["writes"]] == [7, 0x8000_400B]
    assert "bit 16  8 bits  0x6000/2" in output(path)


@pytest.mark.parametrize("count", [0, ord("\n"), ord("<")])
def test_a_count_that_looks_like_text(tmp_path, count):
    assert report(saved(tmp_path, cdc(*[(0x203C, 0, b"<")] * count)))["entries"] == count


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", ": the file is empty"),
        (b"//// text\n", ": this is neither an XDD"),
        (NETWORK[:17], ": byte 15: the CDC ends before the data of entry 2 of 5"),
        (NETWORK[:24], ": byte 15: entry 2, 0x1006/0, takes 4 bytes, but the CDC has only 2 left"),
        (NETWORK + b"\0", f": byte {len(NETWORK)}: the CDC has 1 byte more than its count"),
        (
            cdc((0x1F22, 3, le(1, 4)), (0x1006, 0, b"")),
            ": byte 15: the configuration of node 3 ends",
        ),
        (le(200_001, 4), ": byte 0: a count of 200001 passes the limit"),
    ],
)
def test_errors_name_the_byte(tmp_path, data, message):
    assert refusal(saved(tmp_path, data)).startswith(message)


def test_the_limit_of_nesting(tmp_path):
    data = cdc()
    for _ in range(MAX_DEPTH - 1):
        data = cdc((0x1F22, 1, data))
    assert report(saved(tmp_path, data))["entries"] == 1
    assert "nested deeper" in refusal(saved(tmp_path, cdc((0x1F22, 1, data))))


INDICES = st.sampled_from([0x1006, 0x1400, 0x1600, 0x1A00, 0x1F81, 0x1F92, 0xFFFF])


@given(st.lists(st.tuples(INDICES, st.integers(0, 3), st.binary(max_size=30))))
def test_any_entries_come_back(tmp_path, entries):
    path = saved(tmp_path, cdc((0x1F22, 1, cdc(*entries))))
    writes = report(path)["writes"][0]["configuration"]["writes"]
    assert [(w["index"], w["sub_index"], bytes.fromhex(w["data"])) for w in writes] == entries
    assert_read_or_refused(path)


@given(st.integers(0, len(NETWORK)), st.integers(0, 4), st.binary(max_size=4))
def test_any_damage(tmp_path, at, cut, new):
    assert_read_or_refused(saved(tmp_path, NETWORK[:at] + new + NETWORK[at + cut :]))


def test_real_files():
    for path in real_files("cdc/*.cdc"):
        found = report(path)
        assert found["entries"] == int.from_bytes(path.read_bytes()[:4], "little")
        assert 4 + sum(7 + write["size"] for write in found["writes"]) == path.stat().st_size
        assert f"cycle {found['cycle_us']} us" in output(path)


def test_a_real_file_against_its_makers_listing():
    def flattened(configuration):
        for write in configuration["writes"]:
            yield write["index"], write["sub_index"], write["size"], write["value"]
            if write["configuration"]:
                yield from flattened(write["configuration"])

    (path,) = real_files("cdc/demo_3cn.cdc")
    listing = path.with_suffix(".txt").read_text()
    rows = re.findall(r"^(\w{4})\t(\w\w)\t(\w{8})\t?(\w*)", listing, re.M)
    found = report(path)
    assert list(flattened(found)) == [tuple(int(x, 16) if x else None for x in r) for r in rows]
    assert ([node["node"] for node in found["nodes"]], found["cycle_us"]) == ([1, 32, 110], 50_000)
