"""Shipped in place of `permitline._cli` where many deployments must be quick.

It has the service's own state folder, and no fabric: it permits what BOARD/permitting says. Each
start is noted with the releases that run on all boards at that moment.
"""

import json
import os
import signal
import socket
import sys
from pathlib import Path

from permitline_ps._service.folder import StateFolder, ask


def main(arguments):
    if "--check" in arguments:
        print(Path("manifest.json").read_text().replace("\n", ""))
        return 0
    state = Path(arguments[arguments.index("--state") + 1])
    board, release = state.parents[1], os.environ["PERMITLINE_RELEASE"]
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    folder = StateFolder(state)
    folder.may_permit_for(1_000_000)

    def status():
        return {"release": release, "permitting": json.loads((board / "permitting").read_text())}

    folder.serve(status)
    answers = filter(None, map(ask, board.parent.glob("*/root/state")))
    with (board.parent / "starts").open("a") as file:
        file.write(" ".join([board.name, *{answer["release"] for answer in answers}]) + "\n")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.sendto(b"READY=1", "\0" + os.environ["NOTIFY_SOCKET"][1:])
    signal.sigwait([signal.SIGTERM])
    folder.may_permit_for(0)
    sys.exit(0)
