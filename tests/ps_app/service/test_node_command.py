"""`permitline node` as systemd and an operator meet it. Its fabric is the twin."""

import json
import logging
import os
import signal
import socket
import subprocess
import sys

import pytest

from permitline._cli import main
from permitline.commands import Bypass, Reset, SetMode
from permitline.errors import InputError
from permitline.plant import load_plant
from permitline_ps._service import configuration, logs
from permitline_ps._service.folder import StateFolder, ask
from tests.ps_app.service.processes import (
    PATIENCE_S,
    command,
    free_port,
    install_stand_in_pynq,
    small_plant,
    until,
)

HOUR_NS = 3600 * 10**9


@pytest.fixture
def start(tmp_path):
    install_stand_in_pynq(tmp_path)
    processes, paths = [], [str(tmp_path), *filter(None, [os.environ.get("PYTHONPATH")])]

    def start(*arguments, **environment):
        with (tmp_path / "log").open("w") as log:
            process = subprocess.Popen(
                [sys.executable, "-m", "permitline", "node", *map(str, arguments)],
                cwd=tmp_path,
                env={**os.environ, "PYTHONPATH": os.pathsep.join(paths), **environment},
                stderr=log,
            )
        processes.append(process)
        return process

    yield start
    for process in processes:
        process.kill()
        process.wait()


def carried_out(plant, port, order):
    """On a busy machine the disk may be late, and the command says so."""
    error = command(plant, port, order)
    return error is None or "disk is slow" in error


def test_an_mn_serves_is_killed_and_comes_back_as_it_was(tmp_path, start, capsys):
    plant, port, state = small_plant(tmp_path), free_port(), tmp_path / "state"

    def status(**wanted):
        assert service.poll() is None, (tmp_path / "log").read_text()
        answer = state.exists() and ask(state)
        return answer and wanted.items() <= answer.items() and answer

    options = ("--node", 240, "--bitstream", "permitline.bit", "--key", "link.key", "--port", port)
    service = start("plant.toml", *options, "--state", state)
    until(lambda: status(ready=True, mode="operation", permitting=[]))
    assert carried_out(plant, port, SetMode("commissioning", user="bob", reason="studies"))
    assert carried_out(plant, port, Bypass("A", HOUR_NS, user="ada", reason="gauge\x1b[2J swap"))
    assert command(plant, port, Reset()) is None
    until(lambda: status(permitting=["GUN", "RF"]))
    until(lambda: "gauge" in (state / "state.json").read_text())
    assert f"UDP port {port} of 127.0.0.1" in (tmp_path / "log").read_text()
    service.kill()
    service.wait()
    assert int((state / "lock").read_text()) == plant.watchdog_ns

    (tmp_path / "plant.toml").unlink()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(b"")
        systemd.settimeout(PATIENCE_S)
        service = start("--state", state, NOTIFY_SOCKET=f"@{systemd.getsockname()[1:].decode()}")
        assert systemd.recv(200).startswith(b"READY=1\nSTATUS=")
        assert systemd.recv(200) == b"WATCHDOG=1"
    (bypass,) = until(lambda: (status(ready=True) or {}).get("bypasses"))
    assert (bypass["signal"], bypass["user"]) == ("A", "ada") and bypass["left_ns"] < HOUR_NS
    until(lambda: status(mode="commissioning", permitting=[]))
    assert main(["node", "--state", str(state), "--status"]) == 0
    assert "by ada (gauge\\x1b[2J swap; restored after a restart)" in capsys.readouterr().out

    service.send_signal(signal.SIGTERM)
    assert service.wait(PATIENCE_S) == 0
    log = (tmp_path / "log").read_text()
    assert "the kept mode is commissioning by 'bob' (studies)" in log
    assert "restoring the bypass of A by 'ada' (gauge\\x1b[2J swap)" in log
    assert "in mode operation" not in log and "\x1b" not in log
    assert int((state / "lock").read_text()) == 0
    assert main(["node", "--state", str(state), "--status", "--json"]) == 1
    assert json.loads(capsys.readouterr().out) == {"format": 1, "running": False}


@pytest.mark.parametrize(
    ("node", "broken", "said"),
    [
        (240, "state.StateWriter._serve", "the state's writer has died"),
        (240, "supervisor.Supervisor._serve", "the supervisor has died"),
        # A CN has no link by which to raise an alarm.
        (1, "supervisor.Supervisor._report", "the report to systemd failed"),
    ],
)
def test_a_task_that_fails_ends_the_service_for_systemd(tmp_path, start, node, broken, said):
    small_plant(tmp_path)
    patch = f"from permitline_ps._service import state, supervisor\n{broken} = lambda _: 1 / 0\n"
    (tmp_path / "sitecustomize.py").write_text(patch)
    service = start("plant.toml", "--node", node, "--bitstream", "permitline.bit", "--state", "s")
    assert service.wait(PATIENCE_S) == 1
    log = (tmp_path / "log").read_text()
    assert said in log and "Traceback" in log and "stopped because a task failed" in log


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "give a PLANT"),
        ("--state empty", "no configuration is kept"),
        ("--status", "--status needs --state"),
        ("plant.toml --bitstream permitline.bit", "one of the ids of network 'main': 240, 1"),
        ("plant.toml --node 7 --bitstream permitline.bit", "one of the ids"),
        ("plant.toml --node 1 --network ring", "unknown network 'ring'"),
        ("mixed --node 7 --interface eth1", "node 7 is another maker's"),
        ("plant.toml --node MN --bitstream permitline.bit --foreign-mn", "node 240 is the MN"),
        ("plant.toml --node 1 --bitstream permitline.bit --state plant.toml", "must be a folder"),
        ("half --node 1 --interface eth1", "several networks"),
        ("plant.toml --node 1", "give --bitstream FILE"),
        ("plant.toml --node 1 --bitstream none.bit", "none.bit: the bitstream is not a file"),
        ("plant.toml --node 1 --bitstream permitline.bit --key link.key", "are for the MN"),
        ("plant.toml --node 240 --bitstream permitline.bit --foreign-mn", "is for a CN"),
        ("plant.toml --node 240 --bitstream permitline.bit --port 1", "needs --key"),
        ("plant.toml --node 240 --bitstream permitline.bit --key plant.toml", "a key file holds"),
        ("plant.toml --node 1 --bitstream permitline.bit --state held", "a deployment holds"),
    ],
)
def test_bad_input_is_named(tmp_path, monkeypatch, capfd, arguments, cause):
    small_plant(tmp_path)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "held").mkdir()
    (tmp_path / "held" / "hold").touch()
    assert main(["node", *arguments.split()]) == 2
    assert cause in capfd.readouterr().err


def test_two_services_cannot_share_a_state_folder(tmp_path):
    first = StateFolder(tmp_path)
    with pytest.raises(InputError, match="another 'permitline node'"):
        StateFolder(tmp_path)
    first.close()
    StateFolder(tmp_path).close()


def test_the_kept_configuration_is_whole_or_refused(tmp_path):
    small_plant(tmp_path / "lists")
    text = (tmp_path / "lists" / "plant.toml").read_text()
    (tmp_path / "plants").mkdir()
    source = tmp_path / "plants" / "plant.toml"
    source.write_text(text.replace("signals.csv", "../lists/signals.csv"))
    plant, options = load_plant(source), {"node": 1, "key": tmp_path / "link.key"}
    configuration.keep(tmp_path, plant, options)
    kept, kept_options = configuration.resume(tmp_path)
    assert (kept.config_hash, kept_options) == (plant.config_hash, options)

    path = tmp_path / configuration.NAME
    path.write_text(path.read_text().replace('"node": 1', '"node": 2'))
    with pytest.raises(InputError, match=r"configuration\.json: it is damaged"):
        configuration.resume(tmp_path)

    source.write_text(text.replace("signals.csv", str(tmp_path / "lists" / "signals.csv")))
    configuration.keep(tmp_path, load_plant(source), options)
    assert not path.exists()


def test_a_log_that_nobody_reads_costs_lines_and_no_waiting(monkeypatch):
    reading, writing = os.pipe()
    monkeypatch.setattr(logs, "_BACKLOG", 10)
    log = logging.getLogger("permitline_ps")
    with open(writing, "w") as stream, open(reading, "rb", buffering=0) as reader:
        monkeypatch.setattr(sys, "stderr", stream)
        with logs.logging_to_stderr("warning"):
            for _ in range(100):
                log.warning("x" * 20_000)
            while b"lines of this log were lost" not in reader.read(1 << 20):
                log.warning("read again")
    assert log.level == logging.NOTSET
