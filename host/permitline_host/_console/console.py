"""Joins the console's parts to a service and a web application."""

from __future__ import annotations

import hashlib
import json
import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from aiohttp import web

from .._history import Action
from .._interface import HostService
from . import actions, files, login, logs, trends
from .description import describe
from .feed import Feed
from .guard import PRIVATE, Guard
from .picture import Picture
from .sessions import Sessions


@dataclass(frozen=True)
class Console:
    guard: Guard
    feed: Feed

    def login_path(self) -> str:
        """The secret is in the fragment, which reaches no log and no link preview."""
        return f"/login#{self.guard.sessions.new_link()}"


def mount(
    app: web.Application,
    service: HostService,
    *,
    users: Path | None = None,
    hosts: Iterable[str] = (),
) -> Console:
    """A `users` file that does not exist yet counts once it does. A damaged one is refused."""
    guard = Guard(Sessions(users), hosts)
    plant = describe(service)
    edition = hashlib.sha256(json.dumps(plant).encode() + files.digest()).hexdigest()[:16]
    description = json.dumps(plant | {"edition": edition}, separators=(",", ":")).encode()
    feed = Feed(edition)
    picture = Picture(service, feed)

    def note(user: str, action: str, address: str, result: str) -> None:
        service.log(Action(time.time_ns(), "", action, user, "console", address, result=result))

    async def close(_: web.Application) -> None:
        picture.close()
        feed.close()

    app.add_routes(
        [
            *files.routes(guard),
            *login.routes(guard, note),
            *actions.routes(guard, service),
            *logs.routes(guard, service),
            *trends.routes(guard, service),
            guard.route("GET", f"{PRIVATE}/plant", files.constant(description, "application/json")),
            guard.route("GET", f"{PRIVATE}/live", feed.serve),
        ]
    )
    app.on_shutdown.append(close)
    return Console(guard, feed)
