"""Time and peak memory of `permitline analyze --out` on a million frames. Exits 1 past a limit.

The capture is made up: an MN polls 20 CNs at gigabit speed, with an FCS on every frame, jitter on
every timestamp, a StatusResponse in every cycle, and some lost frames and IP traffic.
"""

from __future__ import annotations

import argparse
import gzip
import json
import os
import random
import struct
import subprocess
import sys
import tempfile
import time
import zlib
from collections import Counter
from collections.abc import Iterator
from itertools import count, islice
from pathlib import Path

from permitline._powerlink import frames, wire

LIMIT_S_PER_MILLION = 15
LIMIT_MB = 300

_CNS = range(1, 21)
_CYCLE_NS, _HOP_NS, _TURNAROUND_NS = 400_000, 570, 150
_RUNNING = wire.State.OPERATIONAL


def _sealed(data: bytes) -> bytes:
    data = data.ljust(wire.MIN_FRAME_BYTES, b"\0")
    return data + struct.pack("<I", zlib.crc32(data))


def traffic() -> Iterator[tuple[int, str, bytes]]:
    rng = random.Random(0)
    polls = {n: _sealed(frames.PReq(destination=n).encode()) for n in _CNS}
    invitations = {
        n: _sealed(frames.SoA(state=_RUNNING, request=wire.Request.STATUS, target=n).encode())
        for n in _CNS
    }
    statuses = {n: _sealed(frames.StatusResponse(source=n, state=_RUNNING).encode()) for n in _CNS}
    heads = {
        n: frames.PRes(source=n, state=_RUNNING, payload=bytes(36)).encode()[:-8] for n in _CNS
    }
    frame_ns = 8 * wire.wire_bytes(0)
    for cycle in count(1):
        now_ns = cycle * _CYCLE_NS + rng.randrange(16)
        yield now_ns, "SoC", _sealed(frames.SoC(relative_us=cycle * _CYCLE_NS // 1000).encode())
        for node in _CNS:
            now_ns += frame_ns + _TURNAROUND_NS + rng.randrange(16)
            yield now_ns, "PReq", polls[node]
            now_ns += frame_ns + _TURNAROUND_NS + 2 * node * _HOP_NS + rng.randrange(16)
            if rng.random() > 0.001:
                yield now_ns, "PRes", _sealed(heads[node] + rng.randbytes(8))
        node = rng.choice(_CNS)
        yield now_ns + 1000, "SoA", invitations[node]
        yield now_ns + 2000 + 2 * node * _HOP_NS, "ASnd", statuses[node]
        if not cycle % 10:
            yield now_ns + 40_000, "other", _sealed(bytes(12) + b"\x08\x00\x45" + bytes(200))


def _block(kind: int, body: bytes) -> bytes:
    body += bytes(-len(body) % 4)
    length = struct.pack("<I", len(body) + 12)
    return struct.pack("<I", kind) + length + body + length


def write_capture(path: Path, total: int) -> Counter[str]:
    written: Counter[str] = Counter()
    with gzip.open(path, "wb", 1) if path.suffix == ".gz" else path.open("wb") as file:
        if ".pcapng" in path.suffixes:
            file.write(_block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1)))
            file.write(_block(1, struct.pack("<HHIHHB", 1, 0, 0, 9, 1, 9)))
        else:
            file.write(struct.pack("<IHH4I", 0xA1B23C4D, 2, 4, 0, 0, 65535, 1))
        blocks = ".pcapng" in path.suffixes
        for time_ns, name, data in islice(traffic(), total):
            written[name] += 1
            stamp = divmod(time_ns, 1 << 32 if blocks else 10**9)
            record = struct.pack("<4I", *stamp, len(data), len(data)) + data
            file.write(_block(6, bytes(4) + record) if blocks else record)
    return written


def measure(path: Path, total: int) -> bool:
    written, out = write_capture(path, total), path.parent / "report"
    command = [sys.executable, "-m", "permitline", "analyze", str(path), "--out", str(out)]
    started_s = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    elapsed_s = time.perf_counter() - started_s
    if status:
        sys.exit("permitline analyze failed")
    summary = json.loads((out / "summary.json").read_text())
    found = Counter({**summary["frames"], "other": summary["packets"]["other"]})
    right = found == written and abs((summary["hub"]["hop_ns"] or 0) - _HOP_NS) < 2
    peak_mb = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    met = elapsed_s < LIMIT_S_PER_MILLION * max(1, total / 1e6) and peak_mb < LIMIT_MB
    verdict = "WRONG RESULT" if not right else "met" if met else "MISSED"
    print(
        f"{path.name:<18} {total} frames, {path.stat().st_size / 1e6:5.1f} MB:"
        f" {elapsed_s:5.1f} s ({usage.ru_utime + usage.ru_stime:.1f} s of CPU),"
        f" {peak_mb:.0f} MB at the peak: {verdict}"
    )
    path.unlink()
    return right and met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=1_000_000)
    total = parser.parse_args().frames
    with tempfile.TemporaryDirectory() as folder:
        names = ("capture.pcap", "capture.pcapng.gz")
        results = [measure(Path(folder, name), total) for name in names]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
