"""The shortest cycle that an MN and one CN hold on a veth pair: ours, and openPOWERLINK's.

A cycle is held if the pair boots, then stays OPERATIONAL for 5 s, and in that time at least 99 % of
the cycles that are due have a SoC, and the CN's PRes with RD before the next SoC. Both pairs leave
OPERATIONAL after two errors in a row, allow a SoC a quarter of a cycle, and a PRes 0.4 of one.
One stall of the machine ends a trial, so each cycle gets three. Cycles are tried from the longest
down, until one fails all three. It needs root. openPOWERLINK is left out unless
PERMITLINE_OPENPOWERLINK names its programs' folder.
"""

from __future__ import annotations

import argparse
import json
import os
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import pytest

from permitline._powerlink import wire
from permitline._powerlink.wire import MN, Message, State
from tests.interop import peer
from tests.support.namespaces import Namespace
from tests.support.plants import input_row, network, output_row, rule, write_plant
from tests.support.processes import PERMITLINE, Program

CYCLES_US = (10_000, 5000, 2000, 1000, 500, 250, 100)
LEAST_COMPLETE = 0.99

_BOOT_S = 6
_SETTLE_S = 0.5
_THRESHOLD = 15
_TRIALS = 3

Start = Callable[[Namespace, Path, int], None]


def start_ours(prefix: tuple[str, ...], namespace: Namespace, folder: Path, cycle_us: int) -> None:
    signals = [input_row("ARC", 1, 0), output_row("GUN", MN, 0)]
    networks = [network([1], cycle=f"{cycle_us}us", schedule="polled")]
    path = write_plant(folder, signals, [rule('"ARC"', "GUN")], networks).path
    for interface, node in (("cn", 1), ("mn", MN)):
        command = (*PERMITLINE, "node", path, "--node", node, "--interface", interface)
        limit = ("timeout", "--kill-after=3", 60)
        Program(namespace, folder, interface, *limit, *prefix, *command)


def start_theirs(namespace: Namespace, folder: Path, cycle_us: int) -> None:
    download = peer.digital_io(cycle_us, 250 * cycle_us, _THRESHOLD)
    cdc = peer.network(cycle_us, 400 * cycle_us, download, mandatory=False, threshold=_THRESHOLD)
    (folder / "mnobd.cdc").write_bytes(cdc)
    peer.Peer(namespace, folder, "cn", "cn")
    peer.Peer(namespace, folder, "mn", "mn", "-c", "mnobd.cdc")


def judge(frames: list[tuple[int, bytes]], due: float) -> tuple[bool, float]:
    """Whether both nodes stayed OPERATIONAL, and the share of the cycles that were complete."""
    stayed, complete, is_open = True, 0, False
    for _, frame in frames:
        message = wire.MESSAGE.get(frame)
        if message in (Message.PRES, Message.SOA):
            stayed &= wire.STATE.get(frame) == State.OPERATIONAL
        if message == Message.SOC:
            is_open = True
        elif is_open and (message, wire.SOURCE.get(frame)) == (Message.PRES, 1):
            complete += wire.FLAGS.get(frame) & wire.READY_FLAG
            is_open = False
    end_ns = frames[-1][0] if frames else 0
    answers = [t for t, frame in frames if wire.SOURCE.get(frame) == 1 and end_ns - t < 10**8]
    return stayed and bool(answers), min(complete / due, 1.0)


def trial(start: Start, cycle_us: int, hold_s: float) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder, Namespace() as namespace:
        namespace.veth("mn", "cn")
        # openPOWERLINK's frames bypass a capture at its own end, so each is taken at the other.
        with closing(peer.Wire("mn")) as from_cn, closing(peer.Wire("cn")) as from_mn:
            start(namespace, Path(folder), cycle_us)
            deadline = time.monotonic() + _BOOT_S
            while not from_cn.payloads(Message.PRES, 1):
                if time.monotonic() > deadline:
                    return {"cycle_us": cycle_us, "held": False, "outcome": "does not boot"}
                from_cn.records().clear()
                time.sleep(0.25)
            time.sleep(_SETTLE_S)
            begin_ns = time.time_ns()
            time.sleep(hold_s)
            end_ns = time.time_ns()
            namespace.end_processes()
            frames = [
                (time_ns, frame)
                for capture, source in ((from_mn, MN), (from_cn, 1))
                for time_ns, frame in capture.records()
                if wire.SOURCE.get(frame) == source and begin_ns <= time_ns < end_ns
            ]
    stayed, share = judge(sorted(frames), (end_ns - begin_ns) / (1000 * cycle_us))
    outcome = f"{100 * share:.2f} % complete" + ", left OPERATIONAL" * (not stayed)
    return {"cycle_us": cycle_us, "held": stayed and share >= LEAST_COMPLETE, "outcome": outcome}


def search(name: str, start: Start, cycles_us: list[int], hold_s: float) -> dict[str, Any]:
    trials: list[dict[str, Any]] = []
    for cycle_us in cycles_us:
        for _ in range(_TRIALS):
            trials.append(trial(start, cycle_us, hold_s))
            print(f"{name}, {cycle_us} us: {trials[-1]['outcome']}", file=sys.stderr)
            if trials[-1]["held"]:
                break
        else:
            break
    held = [each["cycle_us"] for each in trials if each["held"]]
    return {"shortest_us": min(held, default=None), "trials": trials}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, nargs="+", default=CYCLES_US, metavar="US")
    parser.add_argument("--seconds", type=float, default=5, help="for which a cycle must hold")
    parser.add_argument("--json", action="store_true")
    args = parser.parse_args()
    pairs: dict[str, Start] = {
        "permitline node": partial(start_ours, ()),
        "permitline node, real-time priority": partial(start_ours, ("chrt", "--fifo", "50")),
    }
    if peer.VARIABLE in os.environ:
        pairs["openPOWERLINK, real-time priority"] = start_theirs
    cycles_us = sorted(args.cycles, reverse=True)
    try:
        results = {n: search(n, start, cycles_us, args.seconds) for n, start in pairs.items()}
    except pytest.skip.Exception as missing:
        print(f"error: {missing}", file=sys.stderr)
        return 2
    if args.json:
        print(json.dumps({"kind": "measured on a veth pair", "pairs": results}, indent=2))
    else:
        for name, result in results.items():
            shortest = result["shortest_us"]
            print(f"{name:<38}{f'{shortest} us' if shortest else 'none of them'}")
    return int(not results["permitline node"]["shortest_us"])


if __name__ == "__main__":
    sys.exit(main())
