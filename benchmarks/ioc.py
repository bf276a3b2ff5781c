"""The IOC at HALF's size: start-up, latency to a CA monitor, a flood, and a day from the history.

The MNs are real link servers on loopback, in this process, fed with made-up events. The IOC is
`permitline ioc`, and the CA client is aioca in a third process. Run it as `-m benchmarks.ioc`.
"""

from __future__ import annotations

import argparse
import asyncio
import json
import os
import re
import sqlite3
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from datetime import datetime, timezone
from pathlib import Path
from typing import Any
from urllib.request import ProxyHandler, build_opener

from benchmarks.history import fill
from permitline._link.server import Server
from permitline._units import SECOND
from permitline.plant import Plant, load_plant
from permitline_host._history.retention import DAY
from tests.support.epics import own_environment, running
from tests.support.made_up_mn import KEY, MadeUpMn

EDGES = 1000
EDGE_PERIOD_S = 0.01


class TimedServer(Server):
    """Notes when the first datagram with data left, since `sent_ns` was cleared."""

    sent_ns: int | None = None
    silent = False

    def receive(self, data: bytes, address: Any, now_ns: int) -> Any:
        return [] if self.silent else super().receive(data, address, now_ns)

    def poll(self, now_ns: int) -> Any:
        outgoing = [] if self.silent else super().poll(now_ns)
        if self.sent_ns is None and any(b'["event"' in data for data, _ in outgoing):
            self.sent_ns = time.time_ns()
        return outgoing


async def watch(plant: Plant) -> None:
    """The client: monitors every input and latch, and prints what came when it is asked."""
    import aioca

    names = [f"{plant.pv_prefix}:{s.name}{end}" for s in plant.inputs for end in ("", ":LATCHED")]
    seen: list[tuple[int, int]] = []

    def note(value: Any, index: int) -> None:
        seen.append((value.raw_stamp[0] * SECOND + value.raw_stamp[1], time.time_ns()))

    aioca.camonitor(names, note, format=aioca.FORMAT_TIME, all_updates=True)
    while line := await asyncio.to_thread(sys.stdin.readline):
        deadline = time.monotonic() + 60
        while len(seen) < int(line) and time.monotonic() < deadline:
            await asyncio.sleep(0.05)
        print(json.dumps(seen), flush=True)
        seen.clear()
    os._exit(0)


def until(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + 60
    while not condition():
        if time.monotonic() > deadline:
            sys.exit("timed out")
        time.sleep(0.005)


def cpu_s(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def peak_mb(pid: int) -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1024


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000, help="in the history; 0 for none")
    parser.add_argument("--client", action="store_true", help=argparse.SUPPRESS)
    args, plant = parser.parse_args(), load_plant("half")
    if args.client:
        asyncio.run(watch(plant))
    missed = []

    def show(
        title: str, value: float, unit: str, target: float | None = None, note: str = ""
    ) -> None:
        verdict = "" if target is None else f"  target {target:g}"
        if target is not None and value >= target:
            missed.append(title)
            verdict += ": MISSED"
        print(f"{title:<52}{value:8.2f} {unit:<3}{verdict}  {note}".rstrip(), flush=True)

    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (folder / "key").write_text(KEY.hex())
        store, start_ns = folder / "history.sqlite", time.time_ns() - 11 * DAY
        names = [f"{plant.pv_prefix}:{signal.name}" for signal in plant.inputs]
        rows = fill(store, names, args.rows, start_ns) if args.rows else 0
        mns = {network.name: MadeUpMn(plant, network.name) for network in plant.networks}
        links = {
            n: stack.enter_context(closing(mn.serve(server=TimedServer))) for n, mn in mns.items()
        }
        places = [f"--mn={name}=127.0.0.1:{link.address[1]}" for name, link in links.items()]
        environment = own_environment()

        def all_stored() -> bool:
            return all(links[name].server.acknowledged == mn.count for name, mn in mns.items())

        print(f"Load average {os.getloadavg()[0]:.1f}, {os.cpu_count()} cores, {rows} rows stored")
        began = time.monotonic()
        command = ["ioc", "half", "--key", folder / "key", "--data", folder, *places]
        ioc = stack.enter_context(running(command, environment))
        until(all_stored)
        show(
            "Ready, with both MNs heard",
            time.monotonic() - began,
            "s",
            15,
            f"(CPU {cpu_s(ioc.pid):.1f} s)",
        )

        pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command = [sys.executable, "-m", "benchmarks.ioc", "--client"]
        client = stack.enter_context(
            subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL, **pipes)
        )

        def arrivals(count: int) -> list[list[int]]:
            print(count, file=client.stdin, flush=True)
            return json.loads(client.stdout.readline())

        arrivals(2 * len(names))
        time.sleep(2)
        arrivals(0)

        sent = {}
        for number in range(EDGES):
            signal = plant.inputs[number // 2]
            server = links[signal.network].server
            server.sent_ns = None
            event = mns[signal.network].add("input", signal.name, ("fault", "ok")[number % 2])
            time.sleep(EDGE_PERIOD_S)
            until(lambda server=server: server.sent_ns)
            sent[event.time_ns] = server.sent_ns
        delays = sorted(
            (came - sent[stamp]) / 1e6 for stamp, came in arrivals(EDGES) if stamp in sent
        )
        show("Edges that did not reach the monitor", EDGES - len(delays), "", 1)
        note = f"(median {statistics.median(delays):.2f}, worst {delays[-1]:.1f})"
        show(
            "Datagram to CA monitor, 99th percentile",
            delays[len(delays) * 99 // 100],
            "ms",
            20,
            note,
        )

        until(all_stored)
        at_ns, used_s = time.time_ns(), cpu_s(ioc.pid)
        for signal in plant.inputs:
            mns[signal.network].trip(signal.name, at_ns)
        until(all_stored)
        stored_s, used_s = (time.time_ns() - at_ns) / SECOND, cpu_s(ioc.pid) - used_s
        came = [when for stamp, when in arrivals(2 * len(names)) if stamp == at_ns]
        with closing(sqlite3.connect(store)) as db:
            sql = "SELECT count(*) FROM channels CROSS JOIN samples"
            sql += (
                " ON channel = id AND time_ns = ? AND severity = 2 WHERE name NOT LIKE '%GROUP:%'"
            )
            sql += " AND name NOT IN ('HALF:STATUS', 'HALF:FAULTS')"
            kept = db.execute(sql, [at_ns]).fetchone()[0]
        show(
            f"{len(names)} inputs fault: all at the monitors", (max(came) - at_ns) / SECOND, "s", 3
        )
        show("  all stored and acknowledged", stored_s, "s", 3, f"(CPU {used_s:.1f} s)")
        show(
            "  updates and samples lost or doubled",
            sum(abs(2 * len(names) - n) for n in (len(came), kept)),
            "",
            1,
        )

        for name in (names[0], "FAST") if rows else ():
            times = []
            for day in range(9):
                first, last = (
                    datetime.fromtimestamp((start_ns + (day + i) * DAY) // SECOND, timezone.utc)
                    for i in (0, 1)
                )
                query = f"pv={name}&from={first:%Y-%m-%dT%H:%M:%SZ}&to={last:%Y-%m-%dT%H:%M:%SZ}"
                began = time.monotonic()
                url = f"{ioc.url}retrieval/data/getData.raw?{query}"
                with build_opener(ProxyHandler({})).open(url) as reply:
                    count = reply.read().count(b"\n") - 1
                times.append((time.monotonic() - began) * 1e3)
            show(
                f"A day of one signal, {count} samples, median", statistics.median(times), "ms", 200
            )

        at_ns = time.time_ns()
        for link in links.values():
            link.server.silent = True
        came = [when for _, when in arrivals(2 * len(names))]
        show(
            "Both MNs fall silent: all monitors INVALID",
            (max(came[: 2 * len(names)]) - at_ns) / SECOND,
            "s",
            1,
        )
        show("Peak memory", peak_mb(ioc.pid), "MB", 600)
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
