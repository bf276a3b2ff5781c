"""Running the commands of the event link and the snapshots, and reading what they print."""

import subprocess
import sys

from tests.support.epics import own_environment


def permitline(*arguments, environment=None, cwd=None):
    command = [sys.executable, "-m", "permitline", *map(str, arguments)]
    options = {"env": environment or own_environment(), "cwd": cwd, "timeout": 600}
    return subprocess.run(command, capture_output=True, text=True, **options)


def printed_environment(process):
    """Of a process from `running`."""
    line = next(line for line in process.said.splitlines() if line.startswith("  export "))
    return dict(word.split("=") for word in line.split()[1:])


def login_link(process):
    """It is on the line after the one that `running` waits for."""
    return process.stdout.readline().split()[-1]
