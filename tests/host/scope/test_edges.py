"""Edges and delays in made-up signals, whose true times are known."""

import json

import numpy as np
import pytest

from permitline._cli import main
from permitline_host._scope.edges import find_edges, find_levels

TIMES = np.arange(2000.0)


def ramp(at, length=10):
    return 3.3 * np.clip((TIMES - at) / length + 0.5, 0, 1)


def noise(rms):
    return np.random.default_rng(1).normal(0, rms, len(TIMES))


def edges_of(values, hysteresis=None):
    levels = find_levels(values)
    band = levels.hysteresis if hysteresis is None else hysteresis
    return find_edges(TIMES, values, levels, levels.middle, band)


def test_an_edge_is_interpolated_between_samples():
    edges = edges_of(ramp(500.37) - ramp(1200.81, 20))
    assert edges.times_s == pytest.approx([500.37, 1200.81], abs=1e-6)
    assert list(edges.rising) == [True, False]
    assert edges.transitions_s == pytest.approx([8, 16], abs=1e-6)


def test_hysteresis_makes_one_edge_of_a_slow_and_noisy_one():
    values = ramp(1000, 400) + noise(0.1)
    assert len(edges_of(values, hysteresis=0)) > 5
    assert edges_of(values).times_s == pytest.approx([1000], abs=10)


def test_a_pulse_of_one_sample_is_found_and_a_runt_is_not():
    values = noise(0.02)
    values[700], values[900] = 3.3, 1.5
    assert edges_of(values).times_s == pytest.approx([699.5, 700.5], abs=0.15)


def test_a_spike_does_not_move_the_levels():
    values = ramp(1000) + noise(0.02)
    values[1500] = 40
    levels = find_levels(values)
    assert (levels.low, levels.high) == pytest.approx((0, 3.3), abs=0.01)


@pytest.mark.parametrize(
    "values", [0 * TIMES, 3.3 + noise(0.2), 0.04 * np.round(noise(0.4))], ids=["0", "hiss", "codes"]
)
def test_noise_alone_is_flat(values):
    assert find_levels(values).flat


@pytest.fixture
def scope(tmp_path, capsys):
    path = tmp_path / "pulses.csv"
    first = ramp(200) - ramp(600) + ramp(1000) - ramp(1400)
    second = 3.3 - ramp(230.25) + ramp(700) - ramp(1050.5)
    columns = np.column_stack([TIMES, first, second, noise(0.01)])
    np.savetxt(path, columns, delimiter=",", header="Time (ns),CH1,CH2,<b>\x1b", comments="")

    def run(*options):
        status = main(["scope", str(path), "--json", *options])
        out, err = capsys.readouterr()
        return json.loads(out) if status == 0 else (status, err)

    return run


def test_delays_run_from_the_first_channel_to_those_with_edges(scope):
    (delay,) = scope()["delays"]
    assert (delay["from_slope"], delay["to"], delay["to_slope"]) == ("rising", "CH2", "falling")
    assert (delay["count"], delay["min_s"] * 1e9, delay["max_s"] * 1e9) == pytest.approx(
        (2, 30.25, 50.5)
    )


@pytest.mark.parametrize(
    ("options", "delay_ns"),
    [
        ("--from 1:falling --to ch2:rising", 100),
        ("--from CH1 --to CH1", 400),
        ("--from CH1 --to CH1:rising", 800),
        ("--threshold CH1=0.33 --hysteresis 0.1", 34.25),
    ],
)
def test_the_ends_of_a_delay_can_be_chosen(scope, options, delay_ns):
    assert scope(*options.split())["delays"][0]["first_s"] * 1e9 == pytest.approx(delay_ns)


def test_an_effect_before_its_cause_gives_a_negative_delay(tmp_path, capsys):
    path = tmp_path / "early.csv"
    np.savetxt(path, np.column_stack([TIMES, ramp(900), ramp(860)]), delimiter=",")
    assert main(["scope", str(path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["delays"][0]["first_s"] == pytest.approx(-40)


@pytest.mark.parametrize("option", ["--to=CH9", "--threshold=high", "--hysteresis=-1"])
def test_a_bad_option_is_named(scope, option):
    status, error = scope(option)
    assert status == 2 and option.partition("=")[0] in error


def test_a_channel_name_stays_text_on_the_page(scope, tmp_path):
    scope("--out", str(tmp_path / "out"))
    page = (tmp_path / "out" / "report.html").read_text()
    assert "&lt;b&gt;" in page and "<b>" not in page and "\x1b" not in page
