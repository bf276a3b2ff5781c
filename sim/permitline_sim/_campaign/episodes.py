"""One seed's run: episodes of overlapping faults, each followed by a return to service."""

from __future__ import annotations

import heapq
from collections.abc import Callable
from pathlib import Path
from random import Random

from permitline.plant import MN_NODE, Plant, load_plant

from .._measure.traffic import timeline_ns
from .._output.console import application_log
from .._startup import RELEASE_CYCLES
from ..twin import Twin, TwinError
from .faults import LONG_WATCHDOG_NS, Busy, Faults, Waits
from .history import History
from .nodes import APART_CYCLES, TAKE_OVER_NS
from .plants import random_plant
from .rig import Rig

Fault = Callable[[Faults], Waits]

_SIGNALS: list[Fault] = [
    *[Faults.trip, Faults.pulse, Faults.mode] * 2,
    *(Faults.chatter, Faults.moving_fault, Faults.bypass, Faults.reset),
]
_FRAMES: list[Fault] = [*[Faults.one_frame] * 7, *[Faults.lost_pulse] * 2, Faults.command_frame]
_OUTAGES: list[Fault] = [
    *[Faults.upset] * 3,
    *(Faults.burst, Faults.burst, Faults.cut, Faults.power, Faults.halt, Faults.fabric_reset),
]


def plant_for(seed: int, folder: Path) -> Plant:
    """Each eight seeds have, under both schedules, `bench`, two plants and one of two networks."""
    schedule, shape = ("chained", "polled")[seed % 2], seed // 2 % 4
    if shape < 3:
        return random_plant(Random(f"plant {seed}"), folder, schedule, 1 + (shape == 2))
    source = load_plant("bench").path
    folder.mkdir(parents=True, exist_ok=True)
    text = source.read_text(encoding="utf-8").replace('"chained"', f'"{schedule}"')
    (folder / "plant.toml").write_text(text, encoding="utf-8")
    (folder / "bench.csv").write_bytes(source.with_suffix(".csv").read_bytes())
    return load_plant(folder / "plant.toml")


def run_episodes(plant: Plant, seed: int, episodes: int) -> History:
    """Fewer episodes give the beginning of the same run."""
    history, rng = History(plant, seed), Random(f"faults {seed}")
    with Twin(plant, seed=seed, threads=1) as twin, application_log(twin):
        twin.boot()
        twin.run(sum(map(timeline_ns, twin.cycles_ns.values())))
        rig = Rig(twin, history)
        try:
            for _ in range(episodes):
                _episode(rig, rng)
        except TwinError as error:
            history.error = str(error)
        history.end_ns = rig.now_ns
    return history


def _episode(rig: Rig, rng: Random) -> None:
    kinds = rng.choices(_SIGNALS, k=rng.randint(0, 3))
    if (draw := rng.random()) < 0.3:
        kinds += rng.choices(_OUTAGES, k=rng.choice([1, 1, 2, 2, 3]))
        kinds += rng.choices(_FRAMES, k=rng.random() < 0.3)
    elif draw < 0.95:
        kinds.append(rng.choice(_FRAMES))
    faults, first_step = Faults(rig, rng), len(rig.history.steps)
    spread_ns = rig.cycle_ns * rng.choice([1, 2, 8] if draw >= 0.3 else [2, 10, 25])
    _interleave(rig, [(rng.uniform(0, spread_ns), kind(faults)) for kind in kinds])
    _recover(rig, faults)
    steps = rig.history.steps[first_step:]
    if any(step.nodes == (MN_NODE,) for step in steps):
        # Whether a command got through just before the MN went out is rightly open.
        rig.do("mode", mode=rng.choice(rig.plant.modes))
        rig.await_commands()
    if faults.outage:
        # Whatever has been latched must stay so until the reset.
        rig.wait(rng.uniform(0, RELEASE_CYCLES * rig.cycle_ns))
    if rng.random() < (0.9 if faults.outage else 0.3):
        _resynchronise(rig)


def _interleave(rig: Rig, faults: list[tuple[float, Waits]]) -> None:
    queue = [(rig.now_ns + start_ns, n, waits) for n, (start_ns, waits) in enumerate(faults)]
    heapq.heapify(queue)
    while queue:
        time_ns, number, waits = heapq.heappop(queue)
        rig.wait(time_ns - rig.now_ns)
        try:
            heapq.heappush(queue, (next(waits) + rig.now_ns, number, waits))
        except (StopIteration, Busy):
            continue


def _recover(rig: Rig, faults: Faults) -> None:
    """Waits until every node is back. The envelope is open for those that were out until then."""
    watchdog_ns, hits = rig.plant.watchdog_ns, rig.history.hits

    def routine_check() -> None:
        if watchdog_ns < LONG_WATCHDOG_NS:
            rig.wait(watchdog_ns / 4 * bool(faults.touched))
        else:
            for network, node in sorted(faults.touched):
                rig.do("halt", network=network, nodes=(node,))
                rig.do("power-on", network=network, nodes=(node,))
        rig.wait(TAKE_OVER_NS * faults.outage)

    routine_check()
    _flush_harm(rig)
    if hits and (left_ns := hits[-1].end_ns + APART_CYCLES * rig.cycle_ns - rig.now_ns) > 0:
        rig.wait(left_ns)
    burst = len(hits) > 1 and hits[-1].start_ns - hits[-2].start_ns < APART_CYCLES * rig.cycle_ns
    faults.outage |= burst or not rig.in_service()
    if faults.outage:
        rig.await_service()
        for mode in faults.modes_due:
            rig.do("mode", mode=mode)
            rig.await_commands()
            rig.await_service()
        routine_check()
        rig.await_service()
        rig.wait(4 * rig.cycle_ns)
    rig.await_commands()
    rig.history.recoveries_ns.append(rig.now_ns)
    rig.wait(rig.cycle_ns / 16)


def _flush_harm(rig: Rig) -> None:
    """A request for a command's frame waits for a command."""
    for _ in range(100):
        for _ in range(16):
            if not rig.harm_is_pending:
                return
            rig.wait(rig.cycle_ns)
        if rig.in_service():
            rig.do("unbypass", rig.plant.inputs[0].name)
            rig.do("mode", mode=rig.plant.start_mode)
    raise TwinError("the frames that were to be harmed never came")


def _resynchronise(rig: Rig) -> None:
    """A wired input can be reset only after its source has returned."""
    plant = rig.plant
    filter_ns = max((plant.input(wire.target).filter_ns for wire in plant.wires), default=0)
    for _ in plant.networks:
        rig.wait(filter_ns)
        rig.do("reset")
        rig.await_commands()
        rig.wait((RELEASE_CYCLES + 0.1) * rig.cycle_ns)
    rig.note_verdict()
    rig.wait(1)
