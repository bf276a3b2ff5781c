"""IOCs and EPICS clients in processes of their own, on loopback and on ports of their own.

Run as a module, this is the client: aioca for CA and p4p for PVA.
"""

import asyncio
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy

PATIENCE_S = 120
MAJOR, INVALID = 2, 3


def own_environment():
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(4)]
        ca, repeater, pva, search = (str(probe.getsockname()[1]) for probe in probes)
    return {
        **{name: value for name, value in os.environ.items() if not name.startswith("EPICS_")},
        **{f"EPICS_{each}_ADDR_LIST": "127.0.0.1" for each in ("CA", "PVA")},
        **{f"EPICS_{each}_AUTO_ADDR_LIST": "NO" for each in ("CA", "PVA")},
        "EPICS_CA_SERVER_PORT": ca,
        "EPICS_CA_REPEATER_PORT": repeater,
        "EPICS_PVA_SERVER_PORT": pva,
        "EPICS_PVA_BROADCAST_PORT": search,
    }


@contextmanager
def running(arguments, environment, patch=""):
    """A `permitline` command, once it is ready. It has `url`, `said` and `errors()`.

    `patch` is Python that the process runs first, to put a fault into it.
    """
    main = f"{patch}\nimport runpy\nrunpy.run_module('permitline', run_name='__main__')"
    start = ["-c", main] if patch else ["-m", "permitline"]
    command = [sys.executable, *start, *map(str, arguments), "--port", "0"]
    with (
        tempfile.TemporaryFile("a+") as errors,
        subprocess.Popen(
            command, env=environment, stdout=subprocess.PIPE, stderr=errors, text=True
        ) as process,
    ):
        process.errors = lambda: errors.seek(0) or errors.read()
        try:
            process.said = ""
            while not (line := process.stdout.readline()).startswith("Ready: "):
                assert line, process.errors()
                process.said += line
            process.url = line.split()[1]
            yield process
        finally:
            process.kill()


class Client:
    """`protocol` is "ca" or "pva". A reading is [value, severity, time in ns]."""

    def __init__(self, environment, prefix):
        self._prefix = prefix
        self._process = subprocess.Popen(
            [sys.executable, Path(__file__)],
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with self._process:
            self._process.kill()

    def get(self, name, protocol="ca"):
        return self._ask(f"{protocol}_get", name)

    def put(self, name, value, protocol="ca"):
        """Whether the client saw it succeed."""
        return self._ask(f"{protocol}_put", name, value)

    def monitor(self, name, protocol="ca"):
        """Returns what gives the readings after the first."""
        self._ask(f"{protocol}_monitor", name)
        self.wait(lambda: self._ask("seen", name, protocol))
        return lambda: self._ask("seen", name, protocol)[1:]

    @staticmethod
    def wait(condition):
        deadline = time.monotonic() + PATIENCE_S
        while not (value := condition()):
            assert time.monotonic() < deadline, "timed out"
            time.sleep(0.02)
        return value

    def expect(self, name, value, severity=None, protocol="ca"):
        """Waits for a value that is valid, or has the given severity. None is any value."""

        def reading():
            found = self.get(name, protocol)
            fits = found[1] != INVALID if severity is None else found[1] == severity
            return fits and value in (None, found[0]) and found

        return self.wait(reading)

    def _ask(self, action, name, *arguments):
        print(json.dumps([action, f"{self._prefix}:{name}", *arguments]), file=self._process.stdin)
        self._process.stdin.flush()
        return json.loads(self._process.stdout.readline())


class _Server:
    def __init__(self):
        import aioca
        from p4p.client.thread import Context

        self._ca, self._pva = aioca, Context("pva", nt=False)
        self._seen, self._monitors = {}, []

    async def ca_get(self, name):
        value = await self._ca.caget(name, format=self._ca.FORMAT_TIME, timeout=PATIENCE_S)
        return self._of_ca(value)

    async def ca_put(self, name, value):
        result = await self._ca.caput(name, value, wait=True, timeout=PATIENCE_S, throw=False)
        return result.ok

    async def bytes_put(self, name, digits):
        """Over CA, of bytes in hexadecimal: as a long string if the name ends in $."""
        data = bytes.fromhex(digits)
        if name.endswith("$"):
            data, form = numpy.frombuffer(data + b"\0", "u1"), self._ca.DBR_CHAR
        else:
            data, form = numpy.array([data[:39]], "S40"), self._ca.DBR_STRING
        return (await self._ca.caput(name, data, form, wait=True, timeout=PATIENCE_S)).ok

    async def ca_monitor(self, name):
        seen = self._seen[name, "ca"] = []
        options = {"format": self._ca.FORMAT_TIME, "all_updates": True}
        self._ca.camonitor(name, lambda value: seen.append(self._of_ca(value)), **options)

    async def pva_get(self, name):
        return self._of_pva(self._pva.get(name, timeout=PATIENCE_S))

    async def pva_put(self, name, value):
        is_enum = "value.index" in self._pva.get(name, timeout=PATIENCE_S)
        fields = {"value.index" if is_enum else "value": value}
        return self._pva.put(name, fields, timeout=PATIENCE_S, throw=False) is None

    async def pva_monitor(self, name):
        seen = self._seen[name, "pva"] = []
        self._monitors.append(self._pva.monitor(name, lambda v: seen.append(self._of_pva(v))))

    async def seen(self, name, protocol):
        return list(self._seen[name, protocol])

    def _of_ca(self, value):
        plain = bytes(value).rstrip(b"\0").decode() if hasattr(value, "dtype") else value
        return [plain, value.severity, value.raw_stamp[0] * 10**9 + value.raw_stamp[1]]

    def _of_pva(self, value):
        plain = value.value if isinstance(value.value, int | float | str) else value.value.index
        stamp = value.timeStamp
        return [plain, value.alarm.severity, stamp.secondsPastEpoch * 10**9 + stamp.nanoseconds]


async def _serve():
    server = _Server()
    while line := await asyncio.to_thread(sys.stdin.readline):
        action, *arguments = json.loads(line)
        print(json.dumps(await getattr(server, action)(*arguments)), flush=True)


if __name__ == "__main__":
    asyncio.run(_serve())
