"""Wireshark's reading of a capture: the oracle for frames and for the pcapng files."""

import shutil
import subprocess

import pytest

FIELDS = {
    "time": "frame.time_epoch",
    "direction": "frame.packet_flags_direction",
    "fcs": "eth.fcs.status",
    "message": "epl.mtyp",
    "source": "epl.src",
    "malformed": "_ws.malformed",
    "severity": "_ws.expert.severity",
}
WARNING = 0x600000


def decode(path):
    """A dict for each frame. `fcs` is "1" only if the file declares an FCS and it is right."""
    if not shutil.which("tshark"):
        pytest.skip("tshark is not installed")
    command = ["tshark", "-n", "-r", str(path), "-o", "eth.check_fcs:TRUE", "-T", "fields"]
    command += [word for field in FIELDS.values() for word in ("-e", field)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    frames = [dict(zip(FIELDS, line.split("\t"), strict=True)) for line in lines]
    for frame in frames:
        frame["time_ns"] = int(frame.pop("time").replace(".", ""))
    return frames


def assert_clean(path):
    frames = decode(path)
    assert frames
    for frame in frames:
        assert frame["fcs"] == "1" and frame["message"] and not frame["malformed"], frame
        assert all(int(level) < WARNING for level in frame["severity"].split(",") if level), frame
    times_ns = [frame["time_ns"] for frame in frames]
    assert times_ns == sorted(times_ns)
    return frames
