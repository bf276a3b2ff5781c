import re
from pathlib import Path
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

from permitline._cli import main
from permitline._device import MAX_BYTES, markup, read_device
from permitline._device.values import DATA_TYPES, parse_value
from tests.core.device.reading import (
    assert_read_or_refused,
    output,
    real_files,
    refusal,
    report,
    saved,
)
from tests.support.foreign import io_module, mixed_plant
from tests.support.plants import input_row, output_row

VALVE = Path(__file__).with_name("valve.xdd")
TEXT = VALVE.read_text("utf-8")


def addresses(items):
    return [(item["index"], item["sub_index"]) for item in items]


def test_a_description():
    found = report(VALVE)
    assert (found["kind"], found["objects"], found["sub_objects"]) == ("xdd", 7, 8)
    assert (found["identity"]["vendor_id"], found["identity"]["product_code"]) == (0xABC, 77)
    assert found["feature_flags"] == ["isochronous", "sdo_asnd", "dynamic_mapping", "chaining"]
    assert found["features"] == {"general": {"DLLFeatureMN": False, "NMTCycleTimeMin": 400}}
    assert addresses(found["inputs"]) == [(0x6000, 1), (0x6401, 0)]
    assert addresses(found["outputs"]) == [(0x6200, 0)]
    (channel,) = found["pdo"]
    assert (channel["direction"], channel["payload_bytes"]) == ("transmit", 4)
    assert [tuple(e.values()) for e in channel["mapping"]] == [
        (0x6000, 1, 0, 8),
        (0x6401, 0, 16, 16),
    ]
    assert found["warnings"] == []


def test_one_object(capsys):
    (angle,) = report(VALVE, "--object", "6401")["values"]
    assert (angle["type"], angle["default"], angle["low_limit"]) == ("Integer16", -2, -90)
    assert main(["device", str(VALVE), "--object", "0x1a00"]) == 0
    assert "bit 16  16 bits  0x6401/0  Angle" in capsys.readouterr().out
    assert refusal(VALVE, "--object", "7000") == ": there is no object 0x7000"
    assert main(["device", str(VALVE), "--object", "angle"]) == 2


def test_a_listed_address_names_the_same_object_in_a_signal_list(tmp_path, capsys):
    (tmp_path / "listed.xdd").write_text(io_module())
    assert main(["device", str(tmp_path / "listed.xdd"), "--object", "6000"]) == 0
    addresses = re.findall(r"0x6000/\w+", capsys.readouterr().out)
    rows = [input_row("A", 7, addresses[-1]), output_row("Y", 1, 0)]
    plant = mixed_plant(tmp_path, rows, [])
    assert plant.input("A").device.sub_index == 0x10


def test_actual_values_come_before_defaults(tmp_path):
    text = TEXT.replace('defaultValue="0"', 'defaultValue="0" actualValue="1"')
    found = report(saved(tmp_path, text))
    assert (found["kind"], [c["index"] for c in found["pdo"]]) == ("xdc", [0x1600, 0x1A00])


@pytest.mark.parametrize(
    ("declared", "encoding"),
    [
        *(("UTF-8", name) for name in ("utf-8-sig", "utf-16", "utf-32")),
        *(("UTF-16", name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-8")),
        *((name, name) for name in ("ISO-8859-1", "GBK")),
    ],
)
def test_encodings(tmp_path, declared, encoding):
    data = TEXT.replace("UTF-8", declared).replace("\n", "\r\n").encode(encoding)
    assert report(saved(tmp_path, data)) == report(VALVE)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("?>\n", '?>\n<!DOCTYPE a [<!ENTITY b "c">]>', ":2: a DTD and its entities are not"),
        ("?>\n", '?>\n<!DOCTYPE a SYSTEM "a.dtd">', ":2: a DTD and its entities are not"),
        ("Valve", "&b;", ":8: bad XML at column 22: undefined entity"),
        ("UTF-8", "punycode", ":1: unknown encoding 'punycode'"),
        ("UTF-8", "US-ASCII", ":6: this is not ascii text"),
        ("Valve", "<a>" * markup.MAX_DEPTH, ":8: elements are nested deeper"),
        ("ISO15745ProfileContainer", "html", ":2: this is no XDD or XDC"),
        ("ObjectList", "CANopenObjectList", ":2: there is no POWERLINK communication profile"),
        ('index="6200"', 'index="6000"', ":34: index 6000 is already on line 30"),
        ('index="6200"', 'index="62000"', ":34: index must be up to 4 hexadecimal digits"),
        ('index="6200"', "", ":34: this Object has no index"),
        ("RPDO", "RxPDO", ":34: unknown PDOmapping 'RxPDO'; did you mean 'RPDO'?"),
    ],
)
def test_errors_name_the_line(tmp_path, old, new, message):
    assert refusal(saved(tmp_path, TEXT.replace(old, new))).startswith(message)


def test_limits_of_size(tmp_path):
    assert "limit of 16 MiB" in refusal(saved(tmp_path, TEXT + " " * MAX_BYTES))
    crowded = TEXT.replace("Valve", "<a/>" * markup.MAX_ELEMENTS)
    assert refusal(saved(tmp_path, crowded)).startswith(":8: there are more elements")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"2"', '"2" actualValue="256"', ":25: actualValue '256' is not a value of type Unsigned8"),
        ('"2"', '"3"', ":25: 0x1A00 lacks its count, or an entry"),
        ("00006401", "00006402", "maps 0x6402/0, which the file does not describe"),
        ("00006401", "00006200", "maps 0x6200/0, which the device cannot transmit"),
        ("0x00100010", "0x00100007", "overlap at bit 7"),
    ],
)
def test_warnings(tmp_path, old, new, message):
    assert message in report(saved(tmp_path, TEXT.replace(old, new)))["warnings"][0]


@pytest.mark.parametrize(
    ("code", "text", "value"),
    [
        *((1, "True", True), (1, "0", False), (1, "2", None)),
        *((2, "-128", -128), (2, "128", None), (2, "0x80", -128)),
        *((5, " 010 ", 10), (5, "0XfF", 255), (5, "-1", None), (5, "1_0", None)),
        *((8, "-1.5e1", -15.0), (8, "0x3FC00000", 1.5), (8, "1,5", None), (8, "1e999", None)),
    ],
)
def test_values(code, text, value):
    assert repr(parse_value(text, DATA_TYPES[code])) == repr(value)


def test_text_cannot_drive_a_terminal(tmp_path):
    path = saved(tmp_path, TEXT.replace("Angle", "&#x9B;2J&#10;"))
    for text in (output(path), output(path, "--object", "6401")):
        assert "\\x9b2J\\n" in text
        assert "\x9b" not in text


@given(st.sampled_from(list(re.finditer('(?<==")[^"]*', TEXT))), st.text() | st.integers().map(hex))
def test_any_attribute(tmp_path, match, new):
    assert_read_or_refused(saved(tmp_path, TEXT[: match.start()] + new + TEXT[match.end() :]))


@given(st.integers(0, len(TEXT)), st.integers(0, 200), st.binary(max_size=8))
def test_any_damage(tmp_path, at, cut, new):
    data = TEXT.encode()
    assert_read_or_refused(saved(tmp_path, data[:at] + new + data[at + cut :]))


def test_real_files_against_another_parser():
    for path in real_files("xdd/*.xd[dc]"):
        root, found = ElementTree.parse(path), report(path)
        assert found["objects"] == len(root.findall(".//{*}Object")), path
        assert found["sub_objects"] == len(root.findall(".//{*}SubObject")), path
        assert found["identity"]["product_name"] in output(path)
        for declared in root.iterfind(".//{*}defType"):
            known = DATA_TYPES[int(declared.get("dataType"), 16)]
            assert declared[0].tag.endswith("}" + known.name), path


def test_a_real_mapping():
    device = read_device(*real_files("xdd/00000000_POWERLINK_CiA401_CN_1.xdc"))
    firsts = [(c.direction, c.entries[0].index, c.entries[0].length_bits) for c in device.channels]
    assert firsts == [("receive", 0x6200, 8), ("transmit", 0x6000, 8)]
