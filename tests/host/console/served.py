"""A console on a stand-in service, in a thread of its own, and a plain HTTP client for it."""

import asyncio
import http.client
import json
import threading
from functools import cache

from aiohttp import web

from permitline_host._console import mount
from permitline_host._console.users import ROLES, User, hash_password, write_users
from tests.host.console.stand_in import StandIn

PASSWORD = "correct horse"


@cache
def users():
    """One of each role, named after it."""
    hashed = hash_password(PASSWORD)
    return {word: User(word, role, hashed) for word, role in ROLES.items()}


class Served:
    def __init__(self, plant, folder):
        self.users = folder / "users.json"
        write_users(self.users, users())
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self.wait(self._start(plant, folder))

    async def _start(self, plant, folder):
        self.service, app = StandIn(plant, folder), web.Application()
        self.console = mount(app, self.service, users=self.users, hosts=["eps.example"])
        self._runner = web.AppRunner(app, shutdown_timeout=1)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0).start()
        self.port = self._runner.addresses[0][1]
        self.url = f"http://127.0.0.1:{self.port}"

    def wait(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(120)

    def call(self, function, *arguments, **keywords):
        async def run():
            return function(*arguments, **keywords)

        return self.wait(run())

    def change(self, items, **fields):
        self.call(self.service.change, items, **fields)

    def store(self, records):
        self.service.history.write(records).result(60)

    def close(self):
        self.wait(self._runner.cleanup())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
        self.service.history.close()


class Client:
    """Sends what the page sends. A header given as None is left out."""

    def __init__(self, served):
        self._port = served.port
        self.headers = {"Origin": served.url, "Content-Type": "application/json"}

    def ask(self, route, body=None, **headers):
        path = route if route.startswith("/") else f"/_console/{route}"
        given = self.headers | {name.replace("_", "-"): text for name, text in headers.items()}
        connection = http.client.HTTPConnection("127.0.0.1", self._port, timeout=60)
        connection.request(
            "GET" if body is None else "POST",
            path,
            json.dumps(body) if isinstance(body, dict) else body,
            {name: text for name, text in given.items() if text is not None},
        )
        self.response = connection.getresponse()
        self.content = self.response.read()
        connection.close()
        return self.response.status

    @property
    def reply(self):
        return json.loads(self.content)

    def log_in(self, name=None, password=PASSWORD, **others):
        status = self.ask("login", others or {"name": name, "password": password})
        if status == 200:
            self.headers["Cookie"] = self.response.headers["Set-Cookie"].partition(";")[0]
            self.headers["X-CSRF-Token"] = self.reply["user"]["csrf"]
        return status
