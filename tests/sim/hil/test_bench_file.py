import re
from pathlib import Path

import pytest

from permitline._cli import main
from permitline_sim._hil.opening import load_bench
from tests.sim.hil.benches import CYCLE, PROBES, PULL, REMOTE, TOP, probes, write_bench

HARDWARE = TOP.replace("twin", "hardware")
PROMPT = '[[switch]]\nsignal = "VAC"\nby = "prompt"\n'


@pytest.mark.parametrize(
    ("text", "at", "cause"),
    [
        (TOP.replace("1", "2"), "format", "format 1, not 2"),
        (TOP.replace('rig = "twin"', "") + CYCLE, "format", "'rig' is missing"),
        (TOP.replace("pair", "none"), "plant", "no plant file"),
        (TOP, "format", "one [[test]]"),
        (TOP + CYCLE + "cylces = 3", "cylces", "did you mean 'cycles'"),
        (TOP + PROBES + REMOTE + "shots = 0", "shots", "from 1 to"),
        (TOP + PROBES + REMOTE + "trigger = 4", "trigger", "a channel of this test: 1, 2"),
        (TOP + PROBES + REMOTE + "trigger_level = nan", "trigger_level", "number of volts"),
        (TOP + probes("VAC") + REMOTE, "output", "no [[probe]] looks at 'BEAM'"),
        (TOP + probes("VAC", "LAMP") + REMOTE.replace("BEAM", "LAMP"), "output", "no rule"),
        (TOP + 'mode = "service"\n' + PROBES + REMOTE, "output", "is bypassed"),
        (TOP + probes("LAMP") + PULL.replace("BEAM", "LAMP"), "output", "neither lies beyond"),
        (TOP + PULL.replace("240", "2"), "cable", "neighbouring"),
        (TOP + "[[scope]]\n" + CYCLE, "[[scope]]", "single brackets"),
        (TOP + '[link]\nmn = "a b"\n' + CYCLE, "mn", "HOST[:PORT]"),
        (TOP + PROMPT.replace("prompt", "output") + 'output = "BEAM"', "output =", "remote output"),
        (HARDWARE + CYCLE, "[[test]]", "'file' or the 'interface'"),
        (HARDWARE + PROBES + REMOTE, "[[test]]", "no [[switch]]"),
        (HARDWARE + "[scope]\n" + PROBES + PROMPT + REMOTE, "[scope]", "'resource' in [scope]"),
    ],
    ids=lambda value: value[-24:],
)
def test_a_bad_bench_is_refused_with_its_line(tmp_path, capsys, text, at, cause):
    assert main(["hil", str(write_bench(tmp_path, text)), "--out", str(tmp_path / "out")]) == 2
    line = next(n for n, each in enumerate(text.split("\n"), 1) if each.startswith(at))
    error = capsys.readouterr().err
    assert f"bench.toml:{line}: " in error and cause in error
    assert not (tmp_path / "out").exists()


def test_the_manuals_bench_is_valid_for_hardware_and_the_twin(tmp_path):
    manual = (Path(__file__).resolve().parents[3] / "docs" / "bench.md").read_text()
    for name, text in re.findall(r"`(two[\w.-]+)`:\n\n```\w+\n(.*?)```", manual, re.S):
        (tmp_path / name).write_text(text)
    path = str(tmp_path / "two-bench.toml")
    assert not load_bench(path).simulated and load_bench(path, simulated=True).simulated
