"""A program in a network namespace, with its output in files that a test can wait on."""

import os
import subprocess
import sys
import time

PATIENCE_S = 180
PERMITLINE = (sys.executable, "-m", "permitline")


def eventually(condition, explain=lambda: "timed out"):
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline, explain()
        time.sleep(0.02)
    return value


class Program:
    def __init__(self, namespace, folder, name, *command):
        self._paths = [folder / f"{name}.{stream}" for stream in ("out", "err")]
        with self._paths[0].open("w") as out, self._paths[1].open("w") as err:
            streams = {"stdin": subprocess.PIPE, "stdout": out, "stderr": err}
            self.process = namespace.start(*command, cwd=folder, **streams)

    @property
    def out(self):
        return self._paths[0].read_text(errors="replace")

    @property
    def err(self):
        return self._paths[1].read_text(errors="replace")

    def type(self, text):
        os.write(self.process.stdin.fileno(), text.encode())

    def wait(self, condition):
        def holds():
            has_ended = self.process.poll() is not None
            value = condition()
            assert value or not has_ended, self.out + self.err
            return value

        return eventually(holds, lambda: self.out[-3000:] + self.err[-3000:])

    def logs(self, text):
        self.wait(lambda: text in self.err)

    @property
    def pins(self):
        """The last state that it printed for each signal."""
        return dict(line.split() for line in self.out.split("\n")[:-1])

    def shows(self, **states):
        self.wait(lambda: states.items() <= self.pins.items())
