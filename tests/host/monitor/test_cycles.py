import random

import pytest

from permitline._units import MS, SECOND
from tests.host.monitor.rig import INVALID, LOST, MAJOR, OK, table

POINTS = "".join(table("watch", name, "tolerance = 100; reference = 0") for name in "AB")


@pytest.fixture
def cycling(start):
    """A monitor that has seen its PVs connect, and one whole cycle of 0.5 s."""

    def cycling(keys="", points=POINTS, pvs="AB"):
        rig = start(f'[cycle]\npv = "MARK"\n{keys}\n{points}')
        for _ in range(2):
            rig.mark()
            for pv in pvs:
                rig.send(pv, 0.0)
            rig.wait(0.5)
        assert len(rig.cycles) == 1
        rig.cycles.clear()
        return rig

    return cycling


def values(cycle):
    return {pv: update.value for pv, update in cycle.values.items()}


@pytest.mark.parametrize("seed", range(8))
def test_values_get_their_cycle_in_any_order_of_arrival(cycling, seed):
    rig, dice = cycling('wait = "2s"'), random.Random(seed)
    marks = [rig.now_ns + k * 500 * MS for k in range(30)]
    expected, events = [{} for _ in marks], []
    for pv in ("MARK", "A", "B"):
        arrival_ns = 0
        for k, mark_ns in enumerate(marks):
            if pv != "MARK" and dice.random() < 0.15:
                continue
            stamp_ns = mark_ns + (pv != "MARK") * dice.choice([-MS, 0, 100 * MS, 490 * MS])
            arrival_ns = max(arrival_ns + 1, stamp_ns + dice.randrange(1200) * MS)
            events.append((arrival_ns, pv, k, stamp_ns))
            expected[k] |= {} if pv == "MARK" else {pv: k}
    for arrival_ns, pv, k, stamp_ns in sorted(events):
        rig.wait(max(0, arrival_ns - rig.now_ns) / SECOND)
        rig.mark(stamp_ns) if pv == "MARK" else rig.send(pv, k, stamp_ns)
    rig.wait(2)
    seen = [(cycle.time_ns, values(cycle), cycle.missing) for cycle in rig.cycles]
    lacking = [[pv for pv in "AB" if pv not in each] for each in expected]
    assert seen[:29] == list(zip(marks, expected, lacking, strict=True))[:29]


def test_a_complete_cycle_is_checked_at_once_and_every_pv_has_its_stamp(cycling):
    rig = cycling()
    rig.send("A", 1.0, rig.now_ns + 7 * MS)
    mark_ns = rig.mark()
    assert rig.pv("A:VALUE") == (0, OK)
    rig.send("B", 2.0, mark_ns + 90 * MS)
    suffixes = ("VALUE", "DIFF", "FLAG", "MFLAG")
    assert {rig.stamp(f"{pv}:{suffix}") for pv in "AB" for suffix in suffixes} == {mark_ns}
    assert rig.archived("B:VALUE")[-1] == (mark_ns, 2)


def test_a_value_that_misses_its_check_is_flagged_and_still_gets_its_stamp(cycling):
    rig, marks = cycling('wait = "100ms"'), []
    for k in range(3):
        marks.append(rig.mark())
        rig.send("A", k)
        rig.wait(0.5)
    assert [cycle.missing for cycle in rig.cycles] == [["B"], ["B"]]
    assert (rig.pv("B:FLAG"), rig.pv("A:FLAG")) == ((2, INVALID), (0, OK))
    rig.send("B", 10.0, marks[0] + MS)
    assert rig.pv("B:FLAG") == (2, INVALID)
    rig.send("B", 11.0, marks[1] + MS)
    assert (rig.pv("B:DIFF"), rig.stamp("B:DIFF")) == ((11, OK), marks[1])
    assert rig.monitor.last.missing == []
    assert rig.archived("B:VALUE")[-2:] == [(marks[0], 10), (marks[1], 11)]
    assert (rig.pv("CYCLE:LATE")[0], rig.pv("CYCLE:INCOMPLETE")[0]) == (2, 2)


def test_a_cycle_shorter_than_any_before_keeps_no_value_of_the_next(cycling):
    rig = cycling()
    first_ns = rig.mark()
    rig.send("A", 2.0, first_ns + 200 * MS)
    rig.mark(first_ns + 200 * MS)
    rig.send("B", 1.0, first_ns)
    rig.send("B", 2.0, first_ns + 200 * MS)
    rig.wait(0.5)
    assert list(map(values, rig.cycles)) == [{"B": 1}, {"A": 2, "B": 2}]


def test_a_disconnected_pv_is_flagged_at_once_and_holds_up_no_cycle(cycling):
    rig = cycling()
    rig.send("B", LOST)
    assert rig.pv("B:FLAG") == (2, INVALID)
    rig.mark()
    rig.send("A", 1.0)
    assert [cycle.missing for cycle in rig.cycles] == [["B"]]


def test_without_markers_cyclic_points_are_invalid_and_the_tuners_mask_still_ends(cycling):
    rig = cycling('timeout = "2s"', POINTS + table("analogue", "T"), "ABT")
    rig.monitor.tune(rig.monitor.checks["A"], 5)
    rig.wait(5)
    assert (rig.alarm("A"), rig.status("T"), rig.pv("CYCLE:MARKER")) == (
        "invalid",
        "ok",
        (0, MAJOR),
    )
    assert rig.monitor.checks["A"].counter == 0
    rig.mark()
    rig.send("A", 1.0)
    rig.send("B", 1.0)
    rig.wait(0.1)
    assert (rig.alarm("A"), rig.pv("CYCLE:MARKER")) == ("ok", (1, OK))


def test_only_the_chosen_event_marks_a_cycle(cycling):
    rig, marks = cycling("event = 1"), {}
    for code in (7, 1, 9):
        marks[code] = rig.mark(value=code)
        rig.send("A", code)
        rig.send("B", code)
        rig.wait(0.1)
    assert [(c.time_ns, values(c)) for c in rig.cycles] == [(marks[1], {"A": 1, "B": 1})]


def test_sources_with_wrong_clocks_are_sorted_by_arrival(cycling):
    rig = cycling('by = "arrival"')
    rig.mark(mark_ns := rig.now_ns - 3600 * SECOND)
    rig.wait(0.1)
    rig.send("A", 1.0, 1)
    rig.send("B", 2.0, 2**62)
    assert [(c.time_ns, values(c)) for c in rig.cycles] == [(mark_ns, {"A": 1, "B": 2})]


def test_cycles_go_on_after_the_timing_systems_clock_is_set_back(cycling):
    rig = cycling()
    for k in range(3):
        mark_ns = rig.mark(rig.now_ns - 60 * SECOND)
        rig.send("A", k + 1, mark_ns)
        rig.send("B", k + 1, mark_ns)
        rig.wait(0.5)
    assert [values(cycle)["A"] for cycle in rig.cycles] == [1, 2, 3]


def test_a_late_reading_is_compared_with_the_setpoint_of_its_time(cycling):
    rig = cycling(points=table("watch", "A", 'tolerance = 1; setpoint = "S"'), pvs="SA")
    mark_ns = rig.mark()
    rig.wait(0.2)
    rig.send("S", 50.0)
    rig.send("A", 0.0, mark_ns)
    assert values(rig.cycles[0]) == {"A": 0, "S": 0} and rig.status("A") == "ok"
    rig.wait(0.3)
    rig.send("A", 0.0, rig.mark())
    assert rig.pv("A:DIFF") == (-50, MAJOR)
