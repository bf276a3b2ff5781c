"""Two boards behind a real sshd on loopback, each with a port, a folder and a bare Python."""

import contextlib
import getpass
import io
import json
import os
import shlex
import shutil
import socket
import subprocess
import venv
from pathlib import Path

import pytest

from permitline._cli import main
from permitline_ps._service.folder import ask
from tests.ps_app.service.processes import free_port, small_plant, until

HERE = Path(__file__).parent
NODES = (240, 1)
SSHD = shutil.which("sshd", path=f"{os.environ.get('PATH', '')}:/usr/sbin")


def make_key(path):
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", path], check=True)
    return " ".join(Path(f"{path}.pub").read_text().split()[:2])


class Site:
    def __init__(self, folder):
        if not (SSHD and shutil.which("ssh")):
            pytest.skip("needs the OpenSSH client and server")
        self.folder = folder
        self.files = folder / "the plant's 100% files"
        self.plant = small_plant(self.files)
        self.link_port = free_port()
        venv.create(folder / "python", symlinks=True)
        self.python = folder / "python" / "bin" / "python"
        self.host_key = make_key(folder / "host_key")
        make_key(self.files / "identity")
        for node in NODES:
            self._make_board(self.board(node))
        # Another process may take a port between its choice and sshd's start.
        assert any(self._start_sshd() for _ in range(5)), (folder / "sshd.log").read_text()
        self.trust(dict.fromkeys(NODES, self.host_key))
        # What a careless user might have. It must not weaken the check of host keys.
        (self.files / "ssh_config").write_text(
            "StrictHostKeyChecking no\nNoHostAuthenticationForLocalhost yes\nIdentityAgent none\n"
            "KexAlgorithms curve25519-sha256\n"
        )
        self.write_inventory()

    def close(self):
        for node in NODES:
            (self.board(node) / "go").touch()
            self.systemctl(node, "kill")
        self._sshd.terminate()
        self._sshd.wait()

    def board(self, node):
        return self.folder / f"board{node}"

    def root(self, node):
        return self.board(node) / "root"

    def _make_board(self, board):
        (board / "bin").mkdir(parents=True)
        script = shlex.join(map(str, [self.python, "-IS", HERE / "systemctl.py", board]))
        (board / "bin" / "systemctl").write_text(f'#!/bin/sh\nexec {script} "$@"\n')
        (board / "bin" / "sudo").write_text(
            f'#!/bin/sh\n[ "$1" = -n ] && shift && : > {board}/sudo && exec "$@"\n'
        )
        for program in (board / "bin").iterdir():
            program.chmod(0o755)
        (board / "fault.json").write_text("{}")
        (board / "permitting").write_text("[]")
        passed = [key for key in os.environ if key.startswith(("PERMITLINE_", "XDG_CACHE", "CXX"))]
        lines = [f"{key}={os.environ.get(key, '')}\n" for key in ("PATH", "HOME", *passed)]
        (board / "environment").write_text("".join(lines))

    def _start_sshd(self):
        folder = self.folder
        self.ports = {node: free_port(socket.SOCK_STREAM) for node in NODES}
        shutil.copy(self.files / "identity.pub", folder / "authorized_keys")
        lines = [f"ListenAddress 127.0.0.1:{port}" for port in self.ports.values()]
        lines += [f"HostKey {folder}/host_key", f"AuthorizedKeysFile {folder}/authorized_keys"]
        lines += ["AuthenticationMethods publickey", "UsePAM no", "StrictModes no", "PidFile none"]
        lines += ["PermitUserRC no", "DisableForwarding yes", f"SetEnv HOME={folder}"]
        for node, port in self.ports.items():
            login = shlex.join(map(str, [self.python, "-IS", HERE / "login.py", self.board(node)]))
            lines += [f"Match LocalPort {port}", f"ForceCommand {login}"]
        (folder / "sshd_config").write_text("\n".join(lines) + "\n")
        if os.geteuid() == 0:
            # As root, sshd needs this empty folder, which only its system service would make.
            os.makedirs("/run/sshd", 0o755, exist_ok=True)
        with (folder / "sshd.log").open("w") as log:
            self._sshd = subprocess.Popen([SSHD, "-De", "-f", folder / "sshd_config"], stderr=log)

        def count(word):
            return (folder / "sshd.log").read_text().count(word)

        until(lambda: self._sshd.poll() is not None or count("listening") + count("failed") >= 2)
        if count("listening") < len(NODES):
            self._sshd.terminate()
            self._sshd.wait()
        return self._sshd.poll() is None

    def trust(self, keys):
        lines = [f"[127.0.0.1]:{self.ports[node]} {key}\n" for node, key in keys.items()]
        (self.files / "known_hosts").write_text("".join(lines))

    def write_inventory(self, boards=NODES):
        top = {"format": 1, "key": "link.key", "bitstream": "permitline.bit", "sudo": True}
        top |= {name: name for name in ("known_hosts", "ssh_config", "identity")}
        tables = [top | {"user": getpass.getuser(), "python": str(self.python)}]
        for node, board in zip(NODES, boards, strict=True):
            table = {"network": "main", "id": node, "host": "127.0.0.1", "port": self.ports[board]}
            link = {"link": f"127.0.0.1:{self.link_port}"} if node == 240 else {}
            tables.append(table | link | {"root": str(self.root(board))})
        texts = ["".join(f"{k} = {json.dumps(v)}\n" for k, v in table.items()) for table in tables]
        (self.files / "plant.nodes.toml").write_text("[[node]]\n".join(texts))

    def deploy(self, *options):
        """The exit status, and the report."""
        with contextlib.redirect_stdout(io.StringIO()) as output:
            status = main(["deploy", str(self.files / "plant.toml"), "--json", *options])
        return status, json.loads(output.getvalue())

    def succeed(self, *options):
        """The release that runs afterwards."""
        status, report = self.deploy(*options)
        assert status == 0, report
        assert self.running() == dict.fromkeys(NODES, report["release"])
        return report["release"]

    def new_bitstream(self):
        with (self.files / "permitline.bit").open("ab") as file:
            file.write(b"+")

    def systemctl(self, node, verb):
        program = self.board(node) / "bin" / "systemctl"
        subprocess.run([program, verb, "permitline.service"], capture_output=True)

    def status(self, node):
        state = self.root(node) / "state"
        return ask(state) if state.exists() else None

    def running(self):
        return {node: status["release"] for node in NODES if (status := self.status(node))}

    def pids(self):
        return [(self.board(node) / "pid").read_text() for node in NODES]

    @contextlib.contextmanager
    def fault(self, node, step, how):
        """One of login.py's or, with "systemctl", the failure of that verb."""
        board = self.board(node)
        if how == "systemctl":
            (board / f"fail-{step}").touch()
        else:
            (board / "fault.json").write_text(json.dumps({step: how}))
        yield
        (board / f"fail-{step}").unlink(missing_ok=True)
        (board / "fault.json").write_text("{}")
