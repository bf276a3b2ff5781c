"""The model, `check` and scenarios, for a plant with a foreign node."""

import json

import pytest

from permitline._cli import main
from permitline.errors import InputError
from permitline.model import InterlockModel
from permitline.plant import load_plant
from permitline.scenario import load_scenario, parse_scenario
from tests.support.foreign import mixed_plant
from tests.support.plants import input_row, output_row, rule

DATA = "MAIN:CN7:DATA"


@pytest.fixture
def model(tmp_path):
    signals = [input_row("FAR", 7, 0, filter="10us"), input_row("NEAR", 240, 0)]
    signals += [output_row("GUN", 240, 0), output_row("VALVE", 7, 0)]
    rules = [rule('"FAR"', "GUN"), rule('"NEAR"', "VALVE")]
    return InterlockModel(mixed_plant(tmp_path, signals, rules))


@pytest.mark.parametrize(
    ("harm", "repair", "nodes"),
    [
        ("cut", "mend", (240, 1)),
        ("cut", "mend", (1, 7)),
        ("power_off", "power_on", (1,)),
        ("power_off", "power_on", (7,)),
        ("halt", "power_on", (7,)),
    ],
)
def test_a_loss_latches_for_inputs_but_not_for_outputs(model, harm, repair, nodes):
    assert model.outputs() == {"GUN": True, "VALVE": True}
    getattr(model, harm)("main", *nodes)
    model.reset()
    assert model.latched(DATA) and model.outputs() == {"GUN": False, "VALVE": False}
    getattr(model, repair)("main", *nodes)
    assert model.outputs() == {"GUN": False, "VALVE": True}
    model.reset(DATA)
    assert model.permits("GUN")


def test_the_mn_keeps_the_last_valid_data(model):
    model.fault(DATA)
    model.fault("FAR")
    model.advance(20_000)
    assert not model.latched("FAR") and model.permits("VALVE")
    model.clear(DATA)
    model.advance(5000)
    model.fault(DATA)
    model.clear("FAR")
    assert not model.latched("FAR")
    model.advance(5000)
    assert model.latched("FAR")


def test_only_the_mns_application_starts_it_again(model):
    model.halt("main", 240)
    model.corrupt("main", 1, 7, 5)
    assert not model.permits("VALVE")
    model.power_on("main", 240)
    assert model.permits("VALVE")


@pytest.mark.parametrize("line", ["reset-fabric main 7", "upset main 7 local 0 0"])
def test_its_inside_cannot_be_harmed(model, line):
    with pytest.raises(InputError, match="node 7 is a foreign node"):
        parse_scenario(f"0us {line}", model.plant)


def test_the_example_meets_its_scenario():
    plant = load_plant("mixed")
    model = InterlockModel(plant)
    assert all(map(model.apply, load_scenario("mixed", plant).steps))


def test_check_says_where_signals_are(capsys, tmp_path):
    assert main(["check", "mixed", "--matrix", str(tmp_path / "m.csv")]) == 0
    words = " ".join(capsys.readouterr().out.split())
    assert "2 CNs at 100 Mbit/s" in words and "SKID:TEMP in 0x2000/0.3" in words
    assert "SKID:TEMP,main,7," in (tmp_path / "m.csv").read_text(encoding="utf-8")
    assert main(["check", "mixed", "--json"]) == 0
    (node,) = json.loads(capsys.readouterr().out)["networks"]["main"]["foreign"]
    assert (node["node"], node["signals"][-1]["channel"]) == (7, "0x6200/1.0")
