"""Faults of the product that the campaign's envelope has brought to light."""

import pytest

from permitline.commands import SetMode
from permitline.scenario import parse_scenario
from permitline_sim.twin import Twin
from tests.support.plants import input_row, network, output_row, rule, write_plant

NODES = (240, 1, 2)


@pytest.mark.parametrize("reset", ["auto", "manual"])
def test_a_change_of_mode_gives_no_permit_that_neither_mode_gives(reset, tmp_path):
    """Faults made under one mode were judged under the other, which a `not` turned into permits."""
    signals, rules = [], []
    for number, node in enumerate(NODES):
        signals.append(input_row(f"IN{node}", node, 0, reset=reset, bypass_in="commissioning"))
        for index, engine in enumerate(["fabric", "ps"]):
            names = [f"{engine}:{node}:{sink}" for sink in NODES]
            signals += map(output_row, names, NODES, [2 * number + index] * 3)
            when = f'"IN{node}" and mode("operation") or not "IN{node}" and not mode("operation")'
            rules.append(rule(when, *names, engine=engine))
    plant = write_plant(tmp_path, signals, rules, start_mode="commissioning")
    # A latch outlasts its bypass, so for a manual input only the first change is such a case.
    modes = ["operation", "commissioning"] * 4 if reset == "auto" else ["operation"]
    with Twin(plant, threads=1) as twin:
        twin.boot()
        for signal in plant.inputs:
            twin.fault(signal.name)
        changes = []
        twin.watch(changes.append)
        for mode in modes:
            (ticket,) = twin.submit(SetMode(mode))
            twin.run(153_000)
            assert ticket.done and changes == []
        for signal in plant.inputs:
            twin.clear(signal.name)
        twin.submit(SetMode("operation"))
        twin.run(200_000)
        assert reset == "manual" or {twin.state(o.name) for o in plant.outputs} == {"permit"}


@pytest.mark.parametrize(
    ("schedule", "line"),
    [
        ("polled", "stale main 240 1 1 1 preq"),
        ("polled", "stale main 1 240 1 1 pres"),
        ("chained", "stale main 1 240 1 1 pres"),
        ("chained", "stale main 1 2 1 1 pres"),
    ],
)
def test_one_repeated_frame_stops_no_node(schedule, line, tmp_path):
    """Two PRes of one node in a single cycle were taken for a babbler, and it was put out."""
    signals = [row(f"{row.__name__}{n}", n, 0) for n in NODES for row in (input_row, output_row)]
    rules = [rule('any("input*")', "output*")]
    plant = write_plant(tmp_path, signals, rules, [network([1, 2], schedule=schedule)])
    (step,) = parse_scenario(f"0 {line}", plant).steps
    with Twin(plant, threads=1) as twin:
        twin.boot()
        changes, cycle_ns = [], twin.cycles_ns["main"]
        twin.watch(changes.append)
        for _ in range(8):
            twin.apply(step)
            twin.run(10 * cycle_ns + cycle_ns // 8)
        assert twin.link("main", *step.nodes).pending == 0
        assert changes == [] and twin.state("output_row2") == "permit"
