"""`plan`'s spurious trips, against the twin with random bit errors on every link."""

import math
from itertools import pairwise

import pytest

from permitline.commands import Reset
from permitline_host._plan.prediction import Options, predict
from tests.ps_app.rig import MN, MS, Rig
from tests.support.plants import input_row, network, output_row, rule, write_plant


def line(folder, nodes, schedule, sources, sinks):
    signals = [input_row(f"IN:{node}", node, 0) for node in sources]
    signals += [output_row(f"OUT:{node}", node, 0) for node in sinks]
    networks = [network(range(1, nodes + 1), schedule=schedule)]
    return write_plant(folder, signals, [rule('any("IN:*")', "OUT:*")], networks)


def cycles_for(plant, ber, trips):
    """How many cycles of noise it takes to trip so often. The plant is restored after each."""
    with Rig(plant) as rig:
        hops = list(pairwise(plant.networks[0].chain))
        links = [rig.link("main", *ends) for hop in hops for ends in (hop, hop[::-1])]
        rig.boot()
        noisy_ns = 0
        for trip in range(trips):
            rig.changes.clear()
            start_ns = rig.now_ns
            for link in links:
                link.noise(ber, seed=trip)
            # A CN that the MN takes out drops its permits only some cycles later.
            assert rig.run_until(
                lambda: rig.changes or ("absent" in dict(rig.problems())), 100 * MS
            )
            noisy_ns += rig.now_ns - start_ns
            for link in links:
                link.noise(0)
            assert rig.within(30, lambda: rig.changes)
            rig.cycles(3)
            while rig.inhibited():
                rig.rejoin()
                rig.command(Reset())
        return noisy_ns / rig.plan.cycle_ns


def compare(plant, ber, trips):
    """The twin's rate over the predicted one, and the standard error of its logarithm."""
    predicted = predict(plant, Options(ber=ber))["networks"]["main"]["spurious_trips"]["per_cycle"]
    cycles = cycles_for(plant, ber, trips)
    ratio, error = trips / cycles / predicted, 1 / math.sqrt(trips)
    low, high = (ratio * math.exp(sign * 1.96 * error) for sign in (-1, 1))
    print(f"\n{trips} trips in {cycles:.0f} cycles at {ber:g}; predicted {predicted * cycles:.1f}")
    print(f"simulated RTL over predicted: {ratio:.2f}, 95% from {low:.2f} to {high:.2f}")
    return ratio, error


def test_the_twin_trips_about_as_often_as_predicted(tmp_path):
    ratio, error = compare(line(tmp_path, 1, "chained", (1,), (MN,)), 1.5e-4, 25)
    assert abs(math.log(ratio)) < 3 * error


@pytest.mark.noise
@pytest.mark.parametrize(
    ("shape", "ber", "trips"),
    [
        ((2, "chained", (1,), (2,)), 5e-5, 120),
        ((2, "polled", (MN, 1), (2,)), 5e-5, 80),
    ],
    ids=["chained", "polled"],
)
def test_so_it_does_with_many_trips(shape, ber, trips, tmp_path):
    ratio, error = compare(line(tmp_path, *shape), ber, trips)
    assert abs(math.log(ratio)) < 3 * error


def test_noise_damages_the_share_of_frames_that_its_rate_gives_and_repeats(tmp_path):
    def verdicts(seed):
        with Rig(line(tmp_path, 1, "chained", (1,), (1,))) as rig:
            frames = []
            rig[1].tap(0, frames.append)
            rig.link("main", MN, 1).noise(1e-3, seed=seed)
            rig.run(MS // 2)
            with pytest.raises(ValueError, match="bit error rate"):
                rig.link("main", MN, 1).noise(math.nan)
            return [frame.good for frame in frames if not frame.sent]

    good = verdicts(1)
    assert good == verdicts(1) != verdicts(2)
    # A tap does not look at the preamble before the delimiter.
    assert sum(good) / len(good) == pytest.approx(0.999**520, abs=1.5 / math.sqrt(len(good)))
