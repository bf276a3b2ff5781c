"""Stands in for systemd on one board: `systemctl.py BOARD VERB [UNIT]`. It reads the real unit."""

import os
import signal
import socket
import sys
import time

board, verb = sys.argv[1:3]


def running():
    try:
        with open(f"{board}/pid") as file:
            pid = int(file.read())
        with open(f"/proc/{pid}/cmdline") as file:
            return pid if board in file.read() else None
    except OSError:
        return None


def start():
    with open(f"{board}/enabled") as enabled, open(enabled.read()) as unit:
        settings = [line.strip().split("=", 1) for line in unit if "=" in line]
    for key, path in settings:
        if key == "ConditionPathExists" and os.path.exists(path.lstrip("!")) == (path[0] == "!"):
            return
    notices = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    notices.bind(b"")
    notices.settimeout(0.05)
    command = dict(settings)["ExecStart"].split()
    log = os.O_WRONLY | os.O_CREAT | os.O_APPEND
    actions = [(os.POSIX_SPAWN_OPEN, number, f"{board}/journal", log, 0o644) for number in (1, 2)]
    environment = {"NOTIFY_SOCKET": f"@{notices.getsockname()[1:].decode()}"}
    with open(f"{board}/environment") as file:
        environment.update(line.rstrip("\n").split("=", 1) for line in file)
    pid = os.posix_spawn(command[0], command, environment, file_actions=actions, setsid=True)
    with open(f"{board}/pid", "w") as file:
        file.write(str(pid))
    while not os.waitpid(pid, os.WNOHANG)[0]:
        try:
            if b"READY=1" in notices.recv(1000):
                return
        except TimeoutError:
            pass
    sys.exit("Job for permitline.service failed")


if os.path.exists(f"{board}/fail-{verb}"):
    sys.exit(f"Failed to {verb}")
if verb == "enable":
    with open(f"{board}/enabled", "w") as file:
        file.write(sys.argv[3])
elif verb in ("start", "stop") and not os.path.exists(f"{board}/enabled"):
    sys.exit("Unit permitline.service not loaded.")
elif verb == "start" and not running():
    start()
elif verb in ("stop", "kill") and (pid := running()):
    os.kill(pid, signal.SIGTERM if verb == "stop" else signal.SIGKILL)
    while running():
        time.sleep(0.01)
