import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from permitline._cli import main
from permitline.errors import InputError
from permitline_host._eventlink.lists import Defaults, read_lists
from permitline_host._eventlink.names import check_names
from permitline_host._eventlink.ports import _take
from permitline_host._eventlink.times import PER_SECOND, PER_US, Unit, format_time, parse_time
from permitline_host._eventlink.twin import Driver, _client_settings

JIFFY = PER_SECOND // 60


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **defaults):
        (tmp_path / "main.events").write_text(text, encoding)
        return read_lists([tmp_path / "main.events"], Defaults(**defaults))

    return read


def cues(link, loop=0):
    return [(cue.event.name, cue.ticks) for cue in link.loops[loop]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_events_go_by_name_or_code_and_are_played_in_order_of_time(read, encoding):
    [link] = read("bt0\t4  # late\r\n\r\nSCS 1\r\n10 250 µs\r\n0x0B 1.5s\r\nBXT 240", encoding)
    assert cues(link) == [
        *(("BT0", 250 * PER_US), ("SCS", JIFFY), ("BT0", 4 * JIFFY)),
        *(("BIN", 90 * JIFFY), ("BXT", 4 * PER_SECOND)),
    ]
    assert (link.name, link.prefix) == ("MAIN", "EVL:MAIN")


def test_links_share_the_settings_above_the_first_and_have_their_own_codes(read, tmp_path):
    (tmp_path / "b.codes").write_text("GO 7 user=3 REAL:GO REAL:START\n")
    text = (
        "supercycle = 1000000\nunit = us\nlink = a\nSCS 5\nlink = b\ncodes = b.codes\nunit = j\n7 5"
    )
    a, b = read(text)
    assert (cues(a), cues(b)) == ([("SCS", 5 * PER_US)], [("GO", 5 * JIFFY)])
    assert a.supercycle == b.supercycle == PER_SECOND
    assert (b.codes.find("go").user, b.codes.find("7").pvs) == (3, ("REAL:GO", "REAL:START"))


def test_a_camonitor_log_is_cut_into_loops_without_each_first_update(read):
    [link] = read(
        "supercycle = 1s\ncode = BT0 10 REAL:T0\ncode = BXT 12\n"
        "REAL:T0 2026-03-01 23:11:00.5 6\n"
        "X:BXT <undefined> 0 UDF INVALID\n"
        "REAL:T0 2026-03-01 23:59:59.750000 7\n"
        "X:BXT   2026-03-02 00:00:00.000001 1\n"
        "REAL:T0 2026-03-02 00:00:01.85 8\n"
    )
    assert cues(link) == [("BT0", 0), ("BXT", 250_001 * PER_US)]
    assert (cues(link, 1), cues(link, 2)) == ([], [("BT0", 100_000 * PER_US)])


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("SCS 1\nBT00 4", 2, "unknown event 'BT00'; did you mean 'BT0'"),
        ("SCS 1\n\n99 4", 3, "no code 99"),
        ("SCS 1\nBT0 241", 2, "BT0 at 241 jiffies is past the end of the supercycle, 240 jiffies"),
        ("unit = us\nBT0 4000000.001", 2, "past the end"),
        ("BT0 -1", 1, "not a time"),
        ("BT0 1,5", 1, "not a time"),
        ("BT0 nan", 1, "not a time"),
        ("BT0", 1, "an event and a time"),
        ("BT0 4\n10 4", 2, "already listed"),
        ("# nothing", 1, "has no events"),
        ("BT0 4\nunit = us", 2, "above the link's events"),
        ("BT0 4\nlink = a\nBT0 4", 1, "belongs to no link"),
        ("format = 2\nBT0 4", 1, "format 1"),
        ("supercycle = 0\nBT0 0", 1, "from 10 ms to 1 h"),
        ("units = us", 1, "did you mean 'unit'"),
        ("codes = none.codes", 1, "no code map"),
        ("code = A 1\ncode = B 1", 2, "clashes with A 1"),
        ("code = A 65536", 1, "from 0 to 65535"),
        ("code = A 1 user=0", 1, "one PPM user"),
        ("code = A 1 belMon.bt0", 1, "EPICS record"),
        ("code = LOOP 1\nLOOP 1", 1, "so does link MAIN"),
        ("code = A 1 X\ncode = B 2 X\nA 1", 2, "so does event A"),
        (f"code = A 1 {'X' * 61}\nA 1", 1, "allows 60"),
        ("BT0 4\ndrive = BT0 fault DUMP:VAC", 2, "which plant"),
        ("twin = bench\nBT0 4\ndrive = BT0 fault GUN:TRIG", 3, "GUN:TRIG"),
        ("twin = bench\nBT0 4\ndrive = BT0 reset DUMP:VAC", 3, "drive = EVENT fault"),
        ("unit = us\n" + "".join(f"BT0 {n}\n" for n in range(4097)), 4098, "at most 4096"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_an_error_names_its_line(read, text, line, cause):
    with pytest.raises(InputError, match=cause) as caught:
        links = read(text)
        check_names(links)
        Driver(links)
    assert (caught.value.path.name, caught.value.line) == ("main.events", line)


@given(st.integers(0, 3600 * PER_SECOND), st.sampled_from(Unit))
def test_any_time_is_written_exactly(ticks, unit):
    assert parse_time(format_time(ticks, unit), unit) == ticks


def test_a_twin_is_sought_on_loopback_only():
    real = {"EPICS_PVA_ADDR_LIST": "ring", "EPICS_PVA_NAME_SERVERS": "ring:5075 127.0.0.1:6000"}
    settings = _client_settings(real)
    assert "ring" not in str(settings)
    assert settings["EPICS_PVA_NAME_SERVERS"] == "127.0.0.1:6000"


def test_the_default_list_has_two_links_and_two_users(capsys):
    assert main(["eventlink", "--check", "--json"]) == 0
    links = json.loads(capsys.readouterr().out)["links"]
    assert links.keys() == {"BOOSTER", "AGS"}
    assert links["BOOSTER"]["loops"][0][2] == {"event": "BT0", "offset_ns": 66_666_666}
    assert links["BOOSTER"]["codes"]["BU2"]["user"] == 2


@pytest.mark.parametrize("port", ["5064", "5062", "5074", "80"])
def test_the_ports_of_the_real_machine_are_refused(port):
    with pytest.raises(InputError, match="--epics-port is the first"):
        _take(int(port))
