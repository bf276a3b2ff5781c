"""Injects seeded random faults into the twin, and judges its pins. Exits 1 if a seed fails."""

from __future__ import annotations

import argparse
import json
import math
import shlex
import sys
import time
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from permitline.scenario import Scenario, Step

from .._build import harness_library, model_library, verilog_digest
from .._commands._options import KIND, whole
from ..twin import TwinError
from .episodes import plant_for, run_episodes
from .history import History
from .judge import CHECKS, Judgement, Violation, judge

_VIOLATIONS_SHOWN = 5


@dataclass
class Result:
    seed: int
    faults: Counter[str]
    actions: Counter[str]
    judgement: Judgement
    simulated_ns: int
    cpu_s: float
    failure: str | None


def run_seed(seed: int, episodes: int, out: Path) -> Result:
    started_s, folder = time.process_time(), out / f"seed-{seed}"
    (folder / "replay.scenario").unlink(missing_ok=True)
    plant = plant_for(seed, folder)
    try:
        history = run_episodes(plant, seed, episodes)
        judgement = judge(history)
    except TwinError as error:
        history, judgement = History(plant, seed), Judgement([Violation(0, str(error))])
    failure = _failure(history, judgement.violations, folder) if judgement.violations else None
    actions = Counter(step.action for step in history.steps)
    cpu_s = time.process_time() - started_s
    return Result(seed, history.faults, actions, judgement, history.end_ns, cpu_s, failure)


def replay(history: History, violation: Violation) -> Scenario:
    """The steps up to the violation, and an expectation that it makes untrue."""
    time_ns = math.floor(violation.time_ns) + 1
    steps = [step for step in history.steps if step.time_ns < time_ns]
    if violation.output:
        steps.append(Step(time_ns, "expect", violation.output, state=violation.state))
    return Scenario((*steps, Step(time_ns, "end")))


def _failure(history: History, violations: list[Violation], folder: Path) -> str:
    plant, path = history.plant, folder / "replay.scenario"
    path.write_text(str(replay(history, violations[0])), encoding="utf-8")
    lines = [f"Seed {history.seed} FAILED"]
    lines += [f"  at {each.time_ns:.0f} ns, {each.text}" for each in violations[:_VIOLATIONS_SHOWN]]
    for each in (plant.path, plant.inputs[0].path, path):
        lines += [f"--- {each}", each.read_text(encoding="utf-8").rstrip()] if each else []
    command = ["permitline", "sim", plant.path, "--scenario", path, "--seed", history.seed]
    command += ["--out", folder / "replay"]
    return "\n".join([*lines, f"--- Replay with: {shlex.join(map(str, command))}"])


def summarise(results: Sequence[Result]) -> dict[str, Any]:
    def total(counters: list[Counter[str]]) -> dict[str, int]:
        return dict(sorted(sum(counters, Counter[str]()).items()))

    judgements = [result.judgement for result in results]
    checks = total([each.checks for each in judgements])
    times_ns = {
        state: sum(each.times_ns[state] for each in judgements) for state in judgements[0].times_ns
    }
    whole_ns = sum(times_ns.values()) or 1
    return {
        "format": 1,
        "kind": KIND,
        "rtl_digest": verilog_digest(),
        "seeds": [result.seed for result in results],
        "failed_seeds": [result.seed for result in results if result.failure],
        "faults": total([result.faults for result in results]),
        "actions": total([result.actions for result in results]),
        "checks": {name: checks.get(name, 0) for name in CHECKS},
        "required": {state: time_ns / whole_ns for state, time_ns in times_ns.items()},
        "closest_to_bound": max(each.closest for each in judgements),
        "simulated_ns": sum(result.simulated_ns for result in results),
        "cpu_s": sum(result.cpu_s for result in results),
    }


def _lines(summary: dict[str, Any]) -> list[str]:
    faults, shares, failed = summary["faults"], summary["required"], summary["failed_seeds"]
    return [
        f"{sum(faults.values())} faults in {len(summary['seeds'])} seeds, {KIND}:"
        f" {summary['simulated_ns'] / 1e6:.0f} ms simulated in {summary['cpu_s']:.0f} s of CPU",
        *(f"{count:7}  {kind}" for kind, count in faults.items()),
        "Checks that had something to judge:",
        *(f"{summary['checks'][name]:7}  {text}" for name, text in CHECKS.items()),
        f"An output had to inhibit for {shares['inhibit']:.0%} of the time and to permit for"
        f" {shares['permit']:.0%}; {shares['open']:.0%} was open.",
        f"The closest trip took {summary['closest_to_bound']:.1%} of its bound.",
        f"FAILED seeds: {' '.join(map(str, failed))}" if failed else "No seed failed.",
    ]


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m permitline_sim._campaign", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("build/campaign"), metavar="DIR")
    parser.add_argument("--first", type=whole(0, 2**31), default=0, help="the first seed")
    parser.add_argument("--seeds", type=whole(1, 10**6), default=32, help="how many")
    parser.add_argument("--episodes", type=whole(1, 1000), default=30, help="for each seed")
    parser.add_argument("--jobs", type=whole(1, 256), default=1, help="processes")
    args = parser.parse_args(argv)
    # Compiled here, so that the processes need not wait for one another.
    harness_library(), model_library()
    seeds = range(args.first, args.first + args.seeds)
    work, results = partial(run_seed, episodes=args.episodes, out=args.out), []
    with ProcessPoolExecutor(args.jobs) as pool:
        for result in (pool.map if args.jobs > 1 else map)(work, seeds):
            results.append(result)
            if result.failure:
                print(result.failure, flush=True)
            faults = sum(each.faults.total() for each in results)
            print(f"{len(results)} of {len(seeds)} seeds, {faults} faults", file=sys.stderr)
    summary = summarise(results)
    (args.out / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
    print("\n".join(_lines(summary)))
    return int(bool(summary["failed_seeds"]))


if __name__ == "__main__":
    sys.exit(main())
