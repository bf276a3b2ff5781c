"""The first fault on the twin: the MN's log, `first_faults` and `sim`'s history agree on it."""

import pytest

from permitline.commands import Bypass, Reset, SetMode
from permitline_ps.events import first_faults
from permitline_sim._measure.history import History
from tests.ps_app.rig import MN, Rig
from tests.support.plants import input_row, network, output_row, rule, write_plant


@pytest.fixture
def rig(tmp_path):
    signals = [
        *(input_row(name, 1, channel, reset="auto") for channel, name in enumerate("ABC")),
        *(input_row("VAC", 2, 0), input_row("OPEN", 1, 3, reset="auto"), input_row("BEAM", 1, 4)),
        *(input_row("SLOW", 1, 5), input_row("SPARE", 3, 0, bypass_in="operation")),
        *(output_row("GUN", 2, 0), output_row("VALVE", MN, 0)),
    ]
    rules = [
        rule('vote(2, "A", "B", "C") or "VAC" or "SPARE"', "GUN"),
        rule('"BEAM" and not "OPEN"', "VALVE"),
        rule('"SLOW" and "A"', "GUN", engine="ps"),
        rule('mode("shutdown")', "GUN"),
    ]
    with Rig(write_plant(tmp_path, signals, rules, [network([1, 2, 3])], watchdog="1ms")) as rig:
        rig.history = History(rig)
        rig.boot()
        rig.start_ns = rig.now_ns
        yield rig


def play(rig, *steps):
    for step in steps:
        (rig.clear if step[0] == "-" else rig.fault)(step.lstrip("-"))
        rig.cycles(8)


def first(rig):
    """Its signal or node, and its state."""
    rig.cycles(25)
    log, history = rig.mn.events, rig.history
    history.entries.clear()
    history.finish(rig.start_ns, rig.now_ns)
    event = log.first_fault
    listed = [event] if event else []
    assert first_faults(log.read()) == [entry.event for entry in history.first_faults] == listed
    return event and (event.signal or event.node, event.state)


def test_a_harmless_glitch_is_none_and_a_vote_is_named_by_its_last_input(rig):
    play(rig, "A", "-A", "B")
    assert first(rig) is None
    play(rig, "C", "VAC")
    assert first(rig) == ("C", "fault")


def test_a_glitch_just_before_the_cause(rig):
    rig.fault("A")
    rig.run(50)
    rig.clear("A")
    rig.run(100)
    rig.fault("VAC")
    assert first(rig) == ("VAC", "fault")


def test_an_input_that_clears_under_not(rig):
    play(rig, "OPEN", "BEAM", "-OPEN")
    assert first(rig) == ("OPEN", "ok")


def test_a_bypass_that_runs_out(rig):
    assert rig.command(Bypass("VAC", 400_000)) is None
    play(rig, "VAC", "A")
    rig.run(300_000)
    assert first(rig) == ("VAC", "fault")


def test_a_rule_on_the_arm(rig):
    play(rig, "SLOW", "A")
    assert first(rig) == ("A", "fault")


def test_a_lost_node_counts_only_once_the_mode_relies_on_it(rig):
    rig[3].power_off()
    assert first(rig) is None
    rig.command(SetMode("commissioning"))
    assert first(rig) == (3, "lost")


def test_a_node_that_dies_with_its_fall(rig):
    rig[2].halt()
    play(rig, "A", "B")
    assert rig.state("GUN") == "inhibit"
    rig[2].power_off()
    assert first(rig) == ("B", "fault")


def test_a_new_mn_knows_the_mode_and_what_is_down_already(rig):
    assert rig.command(SetMode("shutdown")) is None
    play(rig, "VAC")
    assert first(rig) is None
    assert rig.command(SetMode("commissioning")) is None
    play(rig, "-VAC")
    assert rig.command(Reset()) is None
    rig.restart(MN, 0)
    rig.cycles(40)
    rig[3].power_off()
    rig.cycles(30)
    log = rig.mn.events
    assert first_faults(log.read()) == [log.first_fault]
    assert (log.first_fault.kind, log.first_fault.node) == ("link", 3)
