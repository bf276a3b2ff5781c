"""A slice of the campaign, and proof that its judge can fail."""

import csv
import json
import math
import random
import shlex
from copy import deepcopy
from dataclasses import replace

import pytest

from permitline._cli import main as permitline
from permitline._steps import ARGUMENTS, MEMORIES
from permitline.scenario import Step
from permitline_sim._campaign.__main__ import main, replay
from permitline_sim._campaign.episodes import plant_for, run_episodes
from permitline_sim._campaign.history import History, Order
from permitline_sim._campaign.judge import Violation, judge
from permitline_sim._campaign.spans import Maybe, Spans, at_least, latch
from permitline_sim.twin import Twin
from tests.support.plants import input_row, output_row, rule, write_plant

pytestmark = pytest.mark.xdist_group("campaign")


def test_a_slice_passes_and_has_something_to_judge(tmp_path, capsys):
    status = main(["--out", str(tmp_path), "--first", "3", "--seeds", "4", "--episodes", "10"])
    assert status == 0, capsys.readouterr().out
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert sum(summary["faults"].values()) > 80 and all(summary["checks"].values())
    assert len(ARGUMENTS.keys() - summary["actions"].keys()) <= 5
    assert summary["required"]["open"] < 0.4 and summary["closest_to_bound"] > 0.8


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    history = run_episodes(plant_for(0, tmp_path_factory.mktemp("plant")), 0, 10)
    assert judge(history).violations == []
    return history


def test_sim_replays_the_run_to_the_clock(history, tmp_path):
    end_ns = history.recoveries_ns[6]
    (tmp_path / "run").write_text(str(replay(history, Violation(end_ns, ""))))
    command = ["sim", str(history.plant.path), "--scenario", str(tmp_path / "run")]
    assert permitline([*command, "--out", str(tmp_path)]) == 0
    start_ns = json.loads((tmp_path / "summary.json").read_text())["scenario_start_ns"]
    with (tmp_path / "pins.csv").open() as file:
        found = {(int(row["time_ns"]) - start_ns, row["signal"]) for row in csv.DictReader(file)}
    edges = {(t, name) for name, times in history.edges.items() for t in times if 0 < t <= end_ns}
    assert len(edges) > 50
    assert {(math.ceil(t), name) for t, name in edges} == {e for e in found if 0 < e[0] <= end_ns}


def trips(history):
    """Each output's index of an edge that falls, and is followed by one that rises."""
    for output in history.plant.outputs:
        edges = history.edges[output.name]
        yield from ((output.name, n) for n in range(0, len(edges) - 1, 2) if edges[n] > 0)


def late(edges, n):
    edges[n] = min(edges[n] + 80_000, edges[n + 1] - 8)


def missed(edges, n):
    del edges[n : n + 2]


def blip(edges, n):
    middle = (edges[n] + edges[n + 1]) / 2
    edges[n + 1 : n + 1] = [middle, middle + 8]


def early(edges, n):
    start = max(edges[n - 1], 0) if n else 0
    edges[n:n] = [(start + edges[n]) / 2, (start + edges[n]) / 2 + 8]


def stuck(edges, n):
    del edges[n + 1 : n + 3]


@pytest.mark.parametrize(
    ("doctor", "complaint"),
    [
        (late, "did not trip within"),
        (missed, "did not trip within"),
        (blip, "rose at a wrong permit for 8.0 ns"),
        (early, "tripped with no cause"),
        (stuck, "did not return to permit"),
    ],
)
def test_most_trips_cannot_be_doctored_unnoticed(history, doctor, complaint):
    caught, places = 0, list(trips(history))[::2]
    for name, index in places:
        doctored = replace(history, edges=deepcopy(history.edges))
        doctor(doctored.edges[name], index)
        caught += any(f"{name} {complaint}" in each.text for each in judge(doctored).violations)
    assert len(places) >= 10 and caught > len(places) / 2, (caught, len(places))


def test_a_rise_between_two_modes_that_both_inhibit_is_caught(tmp_path):
    signals = [input_row("IN", 1, 0, reset="auto", bypass_in="shutdown"), output_row("OUT", 240, 0)]
    when = '"IN" and mode("operation") or not "IN" and mode("shutdown")'
    history = History(write_plant(tmp_path, signals, [rule(when, "OUT")]), 0, end_ns=500_000)
    history.steps = [Step(0, "fault", "IN"), Step(200_000, "mode", mode="shutdown")]
    history.orders = [Order(history.steps[1], "main", done_ns=230_000)]
    history.edges = {"IN": [0], "OUT": [2000]}
    assert judge(history).violations == []
    history.edges["OUT"] += [210_000, 210_008]
    assert [each.text for each in judge(history).violations] == [
        "OUT rose to a permit that neither mode gives"
    ]


def test_a_mutant_fails_and_its_scenario_replays_that(tmp_path, monkeypatch, capsys):
    """Its sources are lost a tick early, so that one lost frame can trip."""
    from permitline_gateware._interlock import ageing
    from permitline_gateware.verilog import node_verilog

    monkeypatch.setattr(ageing, "LOSS_TICKS", ageing.LOSS_TICKS - 1)
    (tmp_path / "mutant.v").write_text(node_verilog())
    with monkeypatch.context() as patch:
        patch.setenv("PERMITLINE_VERILOG", str(tmp_path / "mutant.v"))
        assert main(["--out", str(tmp_path), "--seeds", "1", "--episodes", "6"]) == 1
        printed = capsys.readouterr().out
        assert "tripped with no cause" in printed and "[[rule]]" in printed
        assert (tmp_path / "seed-0/replay.scenario").read_text() in printed
        command = shlex.split(printed.split("Replay with: permitline ")[1].splitlines()[0])
        assert permitline(command) == 1
        assert "permit, but found inhibit" in capsys.readouterr().out
    assert permitline(command) == 0


def test_every_memory_can_be_upset_to_its_last_bit(tmp_path):
    signals = [input_row("IN", 1, 127), output_row("OUT", 240, 0), output_row("OWN", 1, 0)]
    plant = write_plant(tmp_path, signals, [rule('"IN"', "OUT", "OWN")])
    with Twin(plant, threads=1) as twin:
        twin.boot()
        for memory, (rows, bits) in MEMORIES.items():
            twin.node("main", 1).upset(memory, rows - 1, bits - 1)
        twin.run(50_000)
        assert (twin.state("OUT"), twin.state("OWN")) == ("permit", "permit")
        for row in (2, 3):
            twin.node("main", 240).upset("image", row, MEMORIES["image"][1] - 1)
        twin.node("main", 1).upset("local", 0, 127)
        twin.run(300)
        assert (twin.state("OUT"), twin.state("OWN")) == ("inhibit", "inhibit")


def test_spans_agree_with_sets():
    rng, whole = random.Random(0), set(range(-1, 41))

    def times(spans):
        return {time for time in whole if time in spans}

    for _ in range(200):
        a, b, c = (
            Spans((start, start + rng.randrange(8)) for start in rng.sample(range(30), 4))
            for _ in range(3)
        )
        x, y, z = map(times, (a, b, c))
        assert list(map(times, (a | b, a & b, a - b, ~a))) == [x | y, x & y, x - y, whole - x]
        voted = at_least(2, [Maybe(each, each) for each in (a, b, c)])
        assert times(voted.sure) == times(voted.may) == x & y | x & z | y & z


def test_a_latch_is_open_only_while_a_reset_may_have_cleared_it():
    cause = Maybe(Spans([(10, 20)]), Spans([(9, 21)]))
    resets = [(12, 15), (30, 35), (50, 55)]
    latched = latch(cause, Spans(resets), [resets[0], resets[2]])
    assert (list(latched.sure), list(latched.may)) == ([(10, 30)], [(9, 55)])
