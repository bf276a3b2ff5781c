import random

import pytest

from permitline.errors import InputError
from permitline.examples import scenario_path
from permitline.model import InterlockModel
from permitline.plant import load_plant
from permitline.scenario import load_scenario, parse_scenario
from tests.support.plants import (
    input_row,
    network,
    output_row,
    random_plant,
    random_step,
    rule,
    write_plant,
)

SIGNALS = [
    input_row("MAN", 3, 0, bypass_in="commissioning"),
    input_row("AUTO", 1, 0, reset="auto"),
    input_row("SLOW", 1, 1, reset="auto", filter="10us"),
    input_row("HEAD", 240, 0, reset="auto"),
    *(
        output_row(name, 1, n)
        for n, name in enumerate(["man", "auto", "slow", "not", "ps", "mode"])
    ),
    output_row("head", 2, 0),
    output_row("far", 3, 0),
]
RULES = [
    *(rule(f'"{name.upper()}"', name) for name in ("man", "auto", "slow", "head")),
    rule('not "AUTO" and "MAN" and "HEAD"', "not"),
    rule('"AUTO"', "ps", engine="ps"),
    rule('mode("shutdown")', "mode", "far", "man"),
]
ALL_OF_1 = "man auto slow not ps mode"

# Steps, and after each arrow exactly the outputs that inhibit.
STORIES = {
    "manual latch": "fault MAN > man; reset > man; clear MAN > man; reset AUTO > man; reset MAN >",
    "automatic": "fault AUTO > auto ps; clear AUTO >",
    "filter": "fault SLOW; wait 9999; fault SLOW >; wait 1 > slow; clear SLOW >",
    "filter restarts": "fault SLOW; wait 9999; clear SLOW; fault SLOW; wait 9999 >",
    "bypass sets no latch": "bypass MAN 1ms; fault MAN >; clear MAN; unbypass MAN >",
    "bypass clears no latch": "fault MAN; bypass MAN 1ms > man; reset >; unbypass MAN > man",
    "bypass expires": "fault AUTO; bypass AUTO 1us >; wait 999 >; wait 1 > auto ps",
    "mode bypass": "mode commissioning; fault MAN >; mode operation > man",
    "loss latches": "cut main 2 3 > man not far; reset > man not far; mend main 2 3 > man not far;"
    "reset MAN > man not far; reset >",
    "operator bypass excuses no loss": "bypass MAN 1s; power-off main 3 > man not far",
    "mode bypass excuses loss": "mode commissioning; cut main 2 3 > far; mend main 2 3;"
    "mode operation > man not far",
    "last bits are kept": "fault MAN; mode commissioning > man; power-off main 3 > man far;"
    "reset MAN > man far; reset > far",
    "cut-off nodes latch": "cut main 2 3; fault MAN; clear MAN; reset MAN; mode commissioning;"
    "mend main 2 3 > man far; reset >",
    "cut-off nodes miss commands": "cut main 2 3; bypass MAN 1s; mend main 2 3; reset;"
    "fault MAN > man",
    "mode on rejoining": "cut main 2 3; mode shutdown; mend main 2 3; reset > mode far man",
    "no power, no hub": "power-off main 2 > man not head far; power-on main 2 > man not head far;"
    "reset >",
    "bypass goes with power": "bypass MAN 1s; fault MAN; power-off main 3; power-on main 3;"
    "reset > man",
    "MN keeps its mode": f"mode shutdown; power-off main 240 > {ALL_OF_1} head far;"
    "power-on main 240; reset > mode far man",
    "a restart runs no filter": "power-off main 1; fault SLOW; power-on main 1; reset > slow",
    "a restart wipes no latch unseen": "fault MAN; clear MAN; mode commissioning > man;"
    "power-off main 3; power-on main 3 > man far; reset >",
    "a halted ARM releases nothing": "fault AUTO; halt main 1; clear AUTO > ps; power-on main 1 >",
    "watchdog": f"halt main 1; fault AUTO > auto; wait 999999 > auto; wait 1 > {ALL_OF_1};"
    f"clear AUTO; reset > {ALL_OF_1}; power-on main 1 > {ALL_OF_1}; reset >",
    "restart in time": "fault MAN; clear MAN; halt main 3; reset; power-on main 3;"
    "wait 2000000 > man",
    "take-over keeps bypass and mode": "bypass AUTO 1s; fault AUTO; mode shutdown; halt main 1;"
    "halt main 240; wait 999999; power-on main 1; power-on main 240; wait 9999999 > mode far man",
    "halted MN": "halt main 240; mode shutdown >; wait 1000000 > head not; power-on main 240;"
    "reset >",
    "another mode is a loss": "mode shutdown; halt main 3; mode operation > man not far;"
    "power-on main 3 > man not; reset >",
    "damaged frames": "corrupt main 3 2 1 >; corrupt main 3 2 99 > man not far; reset >",
}


def inhibited(model):
    return {name for name, permits in model.outputs().items() if not permits}


@pytest.mark.parametrize("story", STORIES)
def test_story(tmp_path, story):
    model = InterlockModel(write_plant(tmp_path, SIGNALS, RULES, watchdog="1ms"))
    assert not inhibited(model)
    for line in STORIES[story].split(";"):
        action, arrow, outputs = line.partition(">")
        if action.split()[0] == "wait":
            model.advance(int(action.split()[1]))
        else:
            model.apply(*parse_scenario(f"0 {action}", model.plant).steps)
        assert not arrow or inhibited(model) == set(outputs.split()), line


def test_the_bench_scenario_holds():
    model = InterlockModel(load_plant("bench"))
    steps = load_scenario(scenario_path(model.plant), model.plant).steps
    assert [str(step) for step in steps if not model.apply(step)] == []
    assert not model.apply(*parse_scenario("0 expect GUN:TRIG permit", model.plant).steps)


def test_methods_refuse_what_a_scenario_would():
    model = InterlockModel(load_plant("bench"))
    with pytest.raises(InputError, match="not bypassable"):
        model.bypass("HALL:DOOR", 1000)
    with pytest.raises(InputError, match="not neighbours"):
        model.cut("main", 1, 3)


def test_a_latch_behind_a_wire_needs_a_second_reset(tmp_path):
    signals = [input_row("A", 1, 0), output_row("a", 1, 0)]
    signals += [input_row("B", 1, 0, "ring"), output_row("b", 1, 0, "ring")]
    rules = [rule('"A"', "a"), rule('"B"', "b")]
    networks = [network([1]), network([1], "ring")]
    model = InterlockModel(write_plant(tmp_path, signals, rules, networks, [("a", "B")]))
    assert not inhibited(model)
    model.fault("A")
    model.clear("A")
    assert inhibited(model) == {"a", "b"}
    model.reset()
    assert inhibited(model) == {"b"}
    assert model.latched("B")
    model.reset()
    assert not inhibited(model)


def test_loops_of_wires(tmp_path):
    signals = [input_row("A", 1, 0, reset="auto"), output_row("a", 1, 0)]
    model = InterlockModel(write_plant(tmp_path, signals, [rule('"A"', "a")], wires=[("a", "A")]))
    assert inhibited(model) == {"a"}
    model.bypass("A", 10)
    model.advance(100)
    assert not inhibited(model)
    with pytest.raises(InputError, match="oscillates"):
        InterlockModel(write_plant(tmp_path, signals, [rule('not "A"', "a")], wires=[("a", "A")]))


@pytest.mark.parametrize("seed", range(10))
def test_repairs_and_resets_undo_any_history(tmp_path, seed):
    rng = random.Random(seed)
    plant = random_plant(rng, tmp_path, networks=2, watchdog="100us")
    model = InterlockModel(plant)
    fresh = model.outputs()
    actions = ["fault", "clear", "reset", "bypass", "mode", "cut", "mend", "corrupt", "halt"]
    for index in range(60):
        model.apply(random_step(rng, plant, index * 20_000, [*actions, "power-off", "power-on"]))
    for net in plant.networks:
        for near, far in zip(net.chain, net.nodes, strict=False):
            model.mend(net.name, near, far)
        for node in net.chain:
            model.power_on(net.name, node)
    for signal in plant.inputs:
        model.unbypass(signal.name)
        if signal.name != plant.wires[0].target:
            model.clear(signal.name)
    model.set_mode(plant.start_mode)
    for _ in range(2):
        model.reset()
        model.advance(10_000)
    assert model.outputs() == fresh
