"""openPOWERLINK's two console programs, their configuration, and a record of the wire."""

import os
import re
import shutil
import socket
import struct
import subprocess
from pathlib import Path

import pytest

from permitline._powerlink import wire
from permitline_ps._software.port import Port
from tests.support.processes import Program

VARIABLE = "PERMITLINE_OPENPOWERLINK"
PROGRAMS = {"mn": "demo_mn_console", "cn": "demo_cn_console"}
LONGEST_S = 600
_SO_RCVBUFFORCE = 33
_RECEIVER_PRIORITY, _ABOVE_EVENTS = 50, 60
# Each copy keeps its semaphores under the same names, so each gets a /dev/shm of its own.
_PRIVATE = 'mount -t tmpfs tmpfs /dev/shm && exec stdbuf -oL "$@"'


def program(role):
    path = Path(os.environ.get(VARIABLE, ""), PROGRAMS[role])
    if VARIABLE not in os.environ or not os.access(path, os.X_OK):
        pytest.skip(f"{VARIABLE} names no folder with {PROGRAMS[role]}")
    return path.absolute()


class Peer(Program):
    """It takes real-time priority, so it runs under `timeout`, whatever becomes of the test."""

    def __init__(self, namespace, folder, role, interface, *options):
        limit = ("timeout", "--kill-after=3", LONGEST_S)
        private = ("unshare", "--mount", "--ipc", "sh", "-c", _PRIVATE, "sh")
        command = (*limit, *private, program(role), "-d", interface, *options)
        super().__init__(namespace, folder, f"peer-{role}", *command)
        self._asked = 0

    def favour_receiver(self):
        """For an MN that is to configure a CN in the reduced cycle.

        Its event thread outranks its receiving thread, and may then refill the buffer that has
        just been sent in place of the next. Its own CN fails so too, once replies take a while.
        """
        self.says("Press r")
        pid = self.process.pid
        child = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()[0]
        for thread in map(int, os.listdir(f"/proc/{child}/task")):
            if os.sched_getparam(thread).sched_priority == _RECEIVER_PRIORITY:
                os.sched_setparam(thread, os.sched_param(_ABOVE_EVENTS))

    def says(self, pattern):
        return self.wait(lambda: re.search(pattern, self.out + self.err))

    def outputs(self):
        """The CN's byte 0x6200/1 as it last printed it. It takes ten keys a second."""
        printed = re.findall(r"Digital outputs: ([*-]{8})\n", self.out)
        if len(printed) == self._asked:
            self._asked += 1
            self.type("p")
        shown = printed[-1] if printed else ""
        return sum(1 << bit for bit, mark in enumerate(shown) if mark == "*")


def concise(entries):
    """A CDC from (index, sub-index, size, number) and (index, sub-index, bytes)."""
    data = struct.pack("<I", len(entries))
    for index, sub, *value in entries:
        body = value[0] if len(value) == 1 else value[1].to_bytes(value[0], "little")
        data += struct.pack("<HBI", index, sub, len(body)) + body
    return data


def mapped(index, *objects):
    """The entries that map (index, sub-index, bit offset, bits)."""
    words = [i | sub << 16 | offset << 32 | bits << 48 for i, sub, offset, bits in objects]
    places = [(index, sub, 8, word) for sub, word in enumerate(words, 1)]
    return [(index, 0, 1, 0), *places, (index, 0, 1, len(words))]


STAMP = (0x3124, 0x0373_5955)
SENT, RECEIVED = 0xA040, 0xA4C0
"""The bytes of an MN's process image."""


def network(
    cycle_us, reply_ns, download, *, mandatory=True, threshold=80, sent=((1, 0),), pres_bytes=36
):
    """An MN's CDC for CN 1. `sent` has the sub-index of each byte, and its place in the PReq."""
    assignment = 0xF if mandatory else 0x7
    download = [*download, (0x1020, 1, 4, STAMP[0]), (0x1020, 2, 4, STAMP[1])]
    return concise(
        [
            (0x1F81, 1, 4, assignment),
            (0x1006, 0, 4, cycle_us),
            (0x1C02, 3, 4, threshold),
            (0x1C09, 1, 4, threshold),
            (0x1F26, 1, 4, STAMP[0]),
            (0x1F27, 1, 4, STAMP[1]),
            (0x1F89, 4, 4, 20_000_000),
            (0x1F8A, 2, 4, reply_ns),
            (0x1F8B, 1, 2, 36),
            (0x1F8D, 1, 2, pres_bytes),
            (0x1F92, 1, 4, reply_ns),
            (0x1400, 1, 1, 1),
            (0x1800, 1, 1, 1),
            *mapped(0x1600, (RECEIVED, 1, 0, 8)),
            *mapped(0x1A00, *((SENT, sub, 8 * byte, 8) for sub, byte in sent)),
            (0x1F22, 1, concise(download)),
            (0x1F81, 1, 4, 1 << 31 | assignment),
        ]
    )


def digital_io(cycle_us, tolerance_ns, threshold=80):
    """What a CiA 401 node needs to exchange one byte each way."""
    return [
        (0x1006, 0, 4, cycle_us),
        (0x1C14, 0, 4, tolerance_ns),
        (0x1C0B, 3, 4, threshold),
        (0x1C0D, 3, 4, threshold),
        (0x1F98, 4, 2, 36),
        (0x1F98, 5, 2, 36),
        *mapped(0x1600, (0x6200, 1, 0, 8)),
        *mapped(0x1A00, (0x6000, 1, 0, 8)),
    ]


class Wire:
    """Every POWERLINK frame on an interface. The kernel keeps them until they are asked for."""

    def __init__(self, interface):
        self._port = Port(interface)
        self._port._socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 1 << 28)
        self._records = []

    def close(self):
        self._port.close()

    def records(self):
        """Each frame with its time in ns."""
        for frame, time_ns in iter(self._port.receive_stamped, None):
            if frame[12:14] == wire.ETHERTYPE.to_bytes(2, "big"):
                self._records.append((time_ns, frame))
        return self._records

    def payloads(self, message, node):
        """Of the frames with RD that a node sent or, for a PReq, was sent."""
        span = wire.DESTINATION if message == wire.Message.PREQ else wire.SOURCE
        return [
            frame[wire.PAYLOAD_OFFSET :][: wire.SIZE.get(frame)]
            for _, frame in self.records()
            if (wire.MESSAGE.get(frame), span.get(frame)) == (message, node)
            and wire.FLAGS.get(frame) & wire.READY_FLAG
        ]

    def save(self, path):
        with path.open("wb") as file:
            file.write(struct.pack("<IHHiIII", 0xA1B2_3C4D, 2, 4, 0, 0, 65535, 1))
            for time_ns, frame in self.records():
                file.write(struct.pack("<IIII", *divmod(time_ns, 10**9), len(frame), len(frame)))
                file.write(frame)
        return path


def tshark(path, wanted, *fields):
    """The fields of each frame that Wireshark's display filter takes."""
    if not shutil.which("tshark"):
        pytest.skip("tshark is not installed")
    command = ["tshark", "-n", "-r", path, "-Y", wanted, "-T", "fields"]
    command += [word for field in fields or ["frame.number"] for word in ("-e", field)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return [line.split("\t") for line in done.stdout.splitlines()]
