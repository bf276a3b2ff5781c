"""The code for hardware, against a twin that runs freely behind the real link and SCPI sockets."""

import io
import os
import queue
import shutil
import socket
import sys
import threading
from concurrent.futures import Future
from contextlib import closing

import pytest

from permitline_host._hil.bench import Cable
from permitline_sim._hil.opening import load_bench
from permitline_sim._hil.rig import TwinRig
from permitline_sim._hil.scpi import Dialect, ScpiServer
from permitline_sim._live.plant import LivePlant
from tests.sim.hil.benches import CYCLE, PROBES, PULL, REMOTE, TOP, write_bench

KEY = bytes(range(32))
CABLE = Cable("main", 240, 1)
HARDWARE = TOP.replace("twin", "hardware")


class Boards(threading.Thread):
    """A generator drives VAC, or the remote output does; the cable is open while a file exists."""

    def __init__(self, folder, looped):
        super().__init__()
        self.bench = load_bench(str(write_bench(folder, TOP + PROBES + REMOTE)))
        self.relay, self.looped = folder / "open", looped
        self.orders, self.started, self.stopping = queue.Queue(), Future(), False
        dialect = Dialect("ANY", "generator")
        dialect.on("SYSTem:ERRor?", dialect.next_error)
        dialect.on("VOLTage:OFFSet", lambda volts: self.drive("VAC", float(volts) > 1))
        self.generator = ScpiServer(dialect)

    def drive(self, subject, good):
        self.orders.put((subject, good))
        self.orders.join()

    def run(self):
        try:
            with closing(TwinRig(self.bench)) as rig, closing(LivePlant(rig.twin, KEY)) as live:
                self.started.set_result((rig.scope().resource, live.addresses["main"][1]))
                self.serve(rig, live)
        except BaseException as error:
            self.started.set_exception(error)

    def serve(self, rig, live):
        is_open = False
        while not self.stopping:
            live.step()
            if is_open != self.relay.exists():
                is_open = not is_open
                rig._switch(CABLE, good=not is_open)
            if self.looped:
                rig._switch("VAC", good=rig.permits("LOOP"))
            if not self.orders.empty():
                subject, good = self.orders.get()
                rig._switch(subject, good=good)
                self.orders.task_done()


@pytest.fixture
def boards(request, hil, tmp_path):
    (tmp_path / "link.key").write_text(KEY.hex())
    running = Boards(tmp_path, looped=getattr(request, "param", False))
    running.start()
    try:
        scope, port = running.started.result()
        running.head = (
            f'[scope]\nresource = "{scope}"\ntimeout = "60s"\n'
            f'[link]\nmn = "127.0.0.1:{port}"\nkey = "link.key"\ntimeout = "60s"\n{PROBES}'
        )
        yield running
    finally:
        running.stopping = True
        running.join()
        running.generator.close()


def generator(boards, trip="VOLT:OFFS 0"):
    return (
        f'[[switch]]\nsignal = "VAC"\nby = "scpi"\nresource = "{boards.generator.resource}"\n'
        f'trip = "{trip}"\nrestore = "VOLT:OFFS 3.3"\n'
    )


def only(summary):
    (test,) = summary["tests"]
    return test


def test_a_generator_fires_and_the_link_resets(hil, boards):
    summary = hil(HARDWARE + boards.head + generator(boards) + REMOTE + "shots = 3")
    assert (only(summary)["message"], only(summary)["shots"]) == (None, 3)
    assert (summary["rig"], summary["kind"]) == ("hardware", "simulated RTL")
    refused = only(hil(HARDWARE + boards.head + generator(boards, "BURST") + REMOTE))
    assert refused["failure"] == "switch-error" and "Undefined header" in refused["message"]


def test_another_mode_is_reported_and_not_changed(hil, boards):
    tests = '[[switch]]\ncable = [240, 1]\nby = "prompt"\n' + PULL.replace('"BEAM", ', "")
    test = only(hil(HARDWARE + 'mode = "service"\n' + boards.head + tests))
    assert test["failure"] == "not-ready" and "in mode 'run'" in test["message"]


@pytest.mark.parametrize("boards", [True], indirect=True)
def test_a_remote_output_fires(hil, boards):
    switch = '[[switch]]\nsignal = "VAC"\nby = "output"\noutput = "LOOP"\n'
    test = only(hil(HARDWARE + boards.head + switch + REMOTE + "shots = 2"))
    assert (test["message"], test["shots"]) == (None, 2) and "worst phase" in test["notes"][0]


def test_a_relay_command_pulls_the_cable(hil, boards, monkeypatch):
    monkeypatch.setattr("permitline_host._hil.hardware._COMMAND_SHARE", 0.03)
    switch = '[[switch]]\ncable = [240, 1]\nby = "command"\nrestore = ["rm", "-f", "open"]\n'
    test = only(hil(HARDWARE + boards.head + switch + 'trip = ["touch", "open"]\n' + PULL))
    assert test["message"] is None and len(test["figures"]) == 2
    broken = only(hil(HARDWARE + boards.head + switch + 'trip = "false"\n' + PULL))
    assert broken["failure"] == "switch-error"


def test_the_tester_is_prompted(hil, boards, monkeypatch):
    class Tester:
        good = False

        def readline(self):
            self.good = not self.good
            boards.drive("VAC", self.good)
            return "\n"

    text = HARDWARE + boards.head + '[[switch]]\nsignal = "VAC"\nby = "prompt"\n' + REMOTE
    monkeypatch.setattr(sys, "stdin", Tester())
    assert only(hil(text))["message"] is None
    monkeypatch.setattr(sys, "stdin", io.StringIO())
    assert only(hil(text))["failure"] == "switch-error"


def test_a_silent_mn_is_a_named_failure(hil, boards):
    with closing(socket.socket(type=socket.SOCK_DGRAM)) as own:
        own.bind(("127.0.0.1", 0))
        link = f'[link]\nmn = "127.0.0.1:{own.getsockname()[1]}"\nkey = "link.key"\n'
        head = boards.head.partition("[link]")[0] + link + 'timeout = "200ms"\n' + PROBES
        test = only(hil(HARDWARE + head + generator(boards) + REMOTE))
    assert test["failure"] == "link-unreachable"


@pytest.mark.skipif(not shutil.which("dumpcap"), reason="dumpcap is not installed")
def test_dumpcap_takes_the_capture(hil, tmp_path):
    hil(TOP + CYCLE.replace("20", "60"))
    frames, pipe = (tmp_path / "out" / "test-1.pcapng").read_bytes(), tmp_path / "tap"
    os.mkfifo(pipe)
    # Held open at both ends, a pipe keeps the frames until dumpcap comes for them.
    with open(os.open(pipe, os.O_RDWR), "wb", buffering=0) as tap:
        tap.write(frames)
        test = only(hil(f'{HARDWARE}{CYCLE}interface = "{pipe}"'))
    assert test["message"] is None and test["figures"][0]["count"] == 1
    missing = only(hil(f'{HARDWARE}{CYCLE}interface = "{tmp_path}/none"'))
    assert missing["failure"] == "capture-error"
