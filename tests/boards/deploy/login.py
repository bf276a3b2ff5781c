"""What the tests' sshd runs for a login: the command, through a line that can be made to fail.

BOARD/fault.json names a step and what befalls it: "before" and "after" end the connection,
"flip" damages a byte of the files, "swap" sends other content, and "pause" waits for BOARD/go.
"""

import json
import os
import re
import subprocess
import sys
import time
import zlib
from pathlib import Path

board, command = Path(sys.argv[1]), os.environ["SSH_ORIGINAL_COMMAND"]
fault = json.loads((board / "fault.json").read_text())
environment = {"PATH": f"{board}/bin:/usr/bin:/bin"}
pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
child = subprocess.Popen(["/bin/sh", "-c", command], env=environment, **pipes)


def end():
    child.stdin.close()
    sys.exit(child.wait())


def relay(step, head, body):
    how = fault.get(step)
    if how == "before":
        end()
    if how == "flip":
        body = body[:-9] + bytes([body[-9] ^ 1]) + body[-8:]
    if how == "pause":
        (board / "paused").touch()
        while not (board / "go").exists():
            time.sleep(0.02)
    try:
        os.write(child.stdin.fileno(), head)
        child.stdin.write(body)
        child.stdin.flush()
    except BrokenPipeError:
        sys.exit(child.wait())
    reply = child.stdout.readline() + child.stdout.readline()
    if how == "after" or not reply:
        end()
    sys.stdout.buffer.write(reply)
    sys.stdout.flush()


print("Welcome to this board", end="", flush=True)
relay("connect", b"", sys.stdin.buffer.read(int(re.search(r"read\((\d+)\)", command)[1])))
while line := sys.stdin.buffer.readline():
    request = json.loads(line)
    files = {name: sys.stdin.buffer.read(size) for name, size in request["sizes"].items()}
    if fault.get(request["step"]) == "swap":
        files["permitline.bit"] = zlib.compress(b"another bitstream")
        request["sizes"]["permitline.bit"] = len(files["permitline.bit"])
    relay(request["step"], json.dumps(request).encode() + b"\n", b"".join(files.values()))
end()
