"""Records that the twin cannot be made to give."""

import numpy as np
import pytest

from permitline_host._hil.judge import judge
from permitline_host._hil.results import Figure, Shot
from permitline_host._scope.failure import Failure
from permitline_host._scope.recording import Channel, Recording
from permitline_sim._hil.opening import load_bench
from tests.sim.hil.benches import PROBES, REMOTE, TOP, write_bench

TIMES_NS = np.arange(-2000.0, 18000, 10)


def falls(*times_ns, high=3.3):
    """Then rises, falls again, and so on."""
    return high * (1 - np.searchsorted(times_ns, TIMES_NS) % 2)


@pytest.fixture
def judged(tmp_path):
    (test,) = load_bench(str(write_bench(tmp_path, TOP + PROBES + REMOTE))).tests

    def run(cause, effect, stride=1):
        channels = (Channel("CH1 VAC", cause[::stride]), Channel("CH2 BEAM", effect[::stride]))
        figure = Figure("delay", 1e4, 0, 0)
        judge(test, Shot(1, Recording(TIMES_NS[::stride] * 1e-9, channels)), [figure])
        return figure

    return run


def test_a_bouncing_input_counts_from_its_first_edge(judged):
    figure = judged(falls(0, 300, 600), falls(5000))
    assert figure.values_ns == pytest.approx([5000])
    assert figure.uncertainty_ns == pytest.approx(20)


@pytest.mark.parametrize(
    ("failure", "cause", "effect", "stride"),
    [
        ("wrong-trigger", falls(4000), falls(9000), 1),
        ("flat-trace", falls(), falls(5000), 1),
        ("flat-trace", falls(0), falls(high=0), 1),
        ("missing-edge", falls(0), falls(), 1),
        ("early-edge", falls(0), falls(0), 1),
        ("early-edge", falls(0), falls(-1000), 1),
        ("chatter", falls(0), falls(5000, 6000), 1),
        ("chatter", falls(0), falls(5000, 6000, 6010), 1),
        ("wrong-level", falls(0), 3.3 - falls(5000), 1),
        ("wrong-level", falls(0), falls(5000, high=5), 1),
        ("wrong-level", falls(0), 1.1 + falls(5000, high=2.2), 1),
        ("too-coarse", falls(-1), falls(5000), 60),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unsound_record_is_a_named_failure(judged, failure, cause, effect, stride):
    with pytest.raises(Failure) as found:
        judged(cause, effect, stride)
    assert found.value.name == failure
