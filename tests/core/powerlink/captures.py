"""Real captures and tshark, as checks that share nothing with the codec."""

import shutil
import struct
import subprocess
from pathlib import Path

import pytest

FOLDER = Path(__file__).resolve().parents[4] / "shared" / "data" / "captures"


def tshark(path, *arguments):
    if not shutil.which("tshark"):
        pytest.skip("tshark is not installed")
    if not path.exists():
        pytest.skip(f"{path.name} is not here")
    command = ["tshark", "-n", "-r", str(path), *arguments]
    return subprocess.run(command, capture_output=True, check=True).stdout


def read(path, where="epl && !udp", limit=20_000):
    data = tshark(path, "-c", str(limit), "-Y", where, "-F", "pcap", "-w", "-")
    found, at = [], 24
    while at < len(data):
        size = struct.unpack_from("=I", data, at + 8)[0]
        found.append(data[at + 16 : at + 16 + size])
        at += 16 + size
    return found


def fields(path, names, where="epl && !udp", limit=20_000):
    """For each frame, the numbers that tshark finds under these names."""
    options = [word for name in names for word in ("-e", name)]
    text = tshark(
        path, "-c", str(limit), "-Y", where, "-T", "fields", "-E", "occurrence=f", *options
    )
    words = {"True": "1", "False": "0"}
    return [
        {n: int(words.get(v, v), 0) for n, v in zip(names, line.split("\t"), strict=True) if v}
        for line in text.decode().splitlines()
    ]


def write(path, frames):
    records = (
        struct.pack("<IIII", 0, index, len(padded), len(padded)) + padded
        for index, padded in enumerate(frame.ljust(60, b"\0") for frame in frames)
    )
    path.write_bytes(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1) + b"".join(records))
    return path
