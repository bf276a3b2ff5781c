"""Network namespaces that a test makes, so that its raw frames reach nothing else."""

import ctypes
import os
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support.processes import eventually

_CLONE_NEWNET = 0x4000_0000
_libc = ctypes.CDLL(None, use_errno=True)


def _own_namespace():
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


def _check(result):
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


class Namespace:
    """An empty network with `lo` up and no IPv6, whose chatter would pass for garbage.

    Within `with`, this thread is inside, and so are the sockets, threads and processes that it
    makes. At the end the processes from `start` are ended. It has no name, so nothing is left.
    """

    def __init__(self):
        if not shutil.which("ip"):
            pytest.skip("iproute2 is not installed")
        self._processes = []
        outer = _own_namespace()
        try:
            if _libc.unshare(_CLONE_NEWNET):
                pytest.skip("making a network namespace needs root")
            self._fd = _own_namespace()
            for scope in ("all", "default"):
                switch = Path(f"/proc/sys/net/ipv6/conf/{scope}/disable_ipv6")
                if switch.exists():
                    switch.write_text("1")
            _check(_libc.setns(outer, _CLONE_NEWNET))
        finally:
            os.close(outer)
        self.ip("link set lo up")

    def __enter__(self):
        self._inside = self.entered()
        self._inside.__enter__()
        return self

    def __exit__(self, *error):
        self._inside.__exit__(*error)
        self.close()

    @contextmanager
    def entered(self):
        outer = _own_namespace()
        try:
            _check(_libc.setns(self._fd, _CLONE_NEWNET))
            yield self
        finally:
            _check(_libc.setns(outer, _CLONE_NEWNET))
            os.close(outer)

    def end_processes(self):
        while self._processes:
            stop(self._processes.pop())

    def close(self):
        self.end_processes()
        os.close(self._fd)

    def run(self, *command, **options):
        """Run a command to its end, and return what it printed."""
        with self.entered():
            done = subprocess.run(command, capture_output=True, text=True, timeout=120, **options)
        assert done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"
        return done.stdout

    def start(self, *command, **options):
        """A `subprocess.Popen` inside."""
        with self.entered():
            self._processes.append(subprocess.Popen(list(map(str, command)), **options))
        return self._processes[-1]

    def ip(self, words):
        return self.run("ip", *words.split())

    def veth(self, a, b):
        """Two interfaces joined by a cable."""
        self.ip(f"link add name {a} type veth peer name {b}")
        for name in (a, b):
            self.ip(f"link set dev {name} up")
        self._await_carrier(a, b)

    def hub(self, *names):
        """Interfaces of which each hears all that the others send: a bridge that learns nothing."""
        self.ip("link add name hub type bridge ageing_time 0 mcast_snooping 0")
        for name in names:
            self.veth(name, f"{name}-hub")
            self.ip(f"link set dev {name}-hub master hub")
        self.ip("link set dev hub up")
        self._await_carrier("hub")

    def _await_carrier(self, *names):
        """Linux takes note of a carrier up to a second late, and drops frames until then."""
        for name in names:
            eventually(lambda name=name: "state UP" in self.ip(f"link show dev {name}"))

    def give(self, interface, other):
        """Move an interface to another namespace, where it is down."""
        self.ip(f"link set dev {interface} netns /proc/{os.getpid()}/fd/{other._fd}")


def stop(process):
    """Ask a process to end, and then make it."""
    process.terminate()
    try:
        process.wait(10)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
    for pipe in (process.stdin, process.stdout, process.stderr):
        if pipe:
            pipe.close()
