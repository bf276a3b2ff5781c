"""How late a real client hears the events of `permitline eventlink`, and whether time drifts.

Two links play 150 events a second. This process monitors every event's PV, with aioca over CA and
then with p4p over PVA. An event's lateness is its arrival less the time that the list gives it,
counted from the first event's stamp. Run it as `-m benchmarks.eventlink`. A missed target exits 1.
"""

from __future__ import annotations

import argparse
import asyncio
import gc
import multiprocessing
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from fractions import Fraction
from pathlib import Path

from permitline._units import MS, SECOND
from permitline_host._eventlink.player import hurry
from tests.support.epics import own_environment, running
from tests.support.eventlink import printed_environment

TARGET_NS = 2 * MS
MOST_DRIFT_NS = MS // 2
LOOP_S = 2
JIFFY_NS = Fraction(SECOND, 60)
# Each event's first time and period, in ns.
LINKS = {
    "A": {f"J{n}": (n * JIFFY_NS, 10 * JIFFY_NS) for n in range(10)},
    "B": {f"U{n}": (Fraction(n * 11_111_000 + 7000), Fraction(100 * MS)) for n in range(9)},
}
SCHEDULE = {f"EVL:{link}:{name}": when for link, own in LINKS.items() for name, when in own.items()}

Note = Callable[[str, int, int], None]
"""Takes a PV, its count and its stamp."""


def event_list() -> str:
    lines = [f"supercycle = {LOOP_S}s"]
    for link, events in LINKS.items():
        unit, size = ("jiffy", JIFFY_NS) if link == "A" else ("us", 1000)
        lines += [f"link = {link}", f"unit = {unit}"]
        for code, (name, (first, period)) in enumerate(events.items()):
            lines.append(f"code = {name} {code}")
            times = (first + n * period for n in range(int(LOOP_S * SECOND / period)))
            lines += [f"{name} {each / size}" for each in times]
    return "\n".join(lines)


def over_ca(note: Note, seconds: float) -> None:
    import aioca

    def hear(value, index: int) -> None:
        note(value.name, int(value), value.raw_stamp[0] * SECOND + value.raw_stamp[1])

    async def listen() -> None:
        aioca.camonitor(list(SCHEDULE), hear, format=aioca.FORMAT_TIME, all_updates=True)
        await asyncio.sleep(seconds)
        aioca.purge_channel_caches()

    asyncio.run(listen())


def over_pva(note: Note, seconds: float) -> None:
    from p4p.client.thread import Context

    def hearing(pv: str) -> Callable:
        def hear(value) -> None:
            stamp = value.timeStamp
            note(pv, value.value, stamp.secondsPastEpoch * SECOND + stamp.nanoseconds)

        return hear

    with Context("pva", nt=False) as context:
        monitors = [context.monitor(pv, hearing(pv)) for pv in SCHEDULE]
        time.sleep(seconds)
        for monitor in monitors:
            monitor.close()


def bare_timer(seconds: float) -> float:
    """The 99th percentile of how late this machine wakes a process that does nothing else."""
    hurry()
    late, start = [], time.monotonic_ns()
    for due in range(start, start + int(seconds * SECOND), 7 * MS):
        time.sleep(max(due - time.monotonic_ns(), 0) / SECOND)
        late.append(time.monotonic_ns() - due)
    return statistics.quantiles(late, n=100)[98]


def measure(title: str, listen: Callable[[Note, float], None], seconds: float) -> bool:
    heard: dict[str, list[tuple[int, int, int]]] = {pv: [] for pv in SCHEDULE}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pool.submit(int).result()
        bare = pool.submit(bare_timer, seconds)
        listen(lambda pv, count, stamp: heard[pv].append((count, stamp, time.time_ns())), seconds)
    events, lost = [], 0
    for pv, (first, period) in SCHEDULE.items():
        # A monitor's first update is of an event from before it connected.
        own = heard[pv][1:]
        lost += own[-1][0] - own[0][0] + 1 - len(own)
        events += [(int(first + (n - 1) * period), stamp, arrival) for n, stamp, arrival in own]
    events.sort()
    origin = events[0][1] - events[0][0]
    wrong = sum(stamp != origin + due for due, stamp, _ in events)
    late = [arrival - origin - due for due, _, arrival in events]
    tenth = len(late) // 10
    drift = statistics.median(late[-tenth:]) - statistics.median(late[:tenth])
    p99 = statistics.quantiles(map(abs, late), n=100)[98]
    print(
        f"{title}: {len(late)} events, {lost} lost, {wrong} stamps off the schedule; late by"
        f" {statistics.median(late) / MS:.3f} ms (median), {p99 / MS:.3f} ms (99th percentile),"
        f" {max(late) / MS:.3f} ms (most); last tenth less first tenth {drift / MS:+.3f} ms."
        f" A bare timer meanwhile: {bare.result() / MS:.3f} ms (99th percentile)"
    )
    return p99 <= TARGET_NS and abs(drift) <= MOST_DRIFT_NS and not lost and not wrong


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60, help="for each protocol")
    seconds = parser.parse_args().seconds
    with tempfile.TemporaryDirectory() as folder:
        path, environment = Path(folder, "dense.events"), own_environment()
        path.write_text(event_list())
        with running(["eventlink", path], environment) as process:
            os.environ.update(environment | printed_environment(process))
            # The client's own pauses would be charged to the link.
            gc.disable()
            hurry()
            met = [measure("CA", over_ca, seconds), measure("PVA", over_pva, seconds)]
    print(f"Target, {TARGET_NS // MS} ms at the 99th percentile and no drift:", end=" ")
    print("met" if all(met) else "MISSED")
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
