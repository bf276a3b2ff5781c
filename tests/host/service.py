"""Clocks, waiting and loopback servers for the tests of the host's services."""

import socket
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

SECOND = 10**9
DAY = 86_400 * SECOND
NOW = 1_900_000_800 * SECOND
"""2030-03-17T18:00:00Z."""
PATIENCE_S = 120


class Clock:
    def __init__(self, now_ns=NOW):
        self.now_ns = now_ns

    def __call__(self):
        return self.now_ns

    def advance(self, seconds):
        self.now_ns += round(seconds * SECOND)


def until(condition, *parts):
    """Ticks the parts until the condition holds, and returns its value."""
    deadline = time.monotonic() + PATIENCE_S
    while True:
        for part in parts:
            part.tick()
        if value := condition():
            return value
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def http_server(answer):
    """`answer(path, headers, body)` gives the status and body for a POST. Yields host:port."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            status, reply = answer(self.path, self.headers, body)
            self.send_response(status)
            self.send_header("Content-Length", str(len(reply)))
            self.end_headers()
            self.wfile.write(reply)

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
