"""The routes that open, describe and end a session."""

from __future__ import annotations

from collections.abc import Callable

from aiohttp import web

from .guard import MAX_ANONYMOUS_BYTES, PRIVATE, Guard, cookie_name, read_body
from .sessions import Refused, Session
from .users import MAX_PASSWORD, Role

Note = Callable[[str, str, str, str], None]
"""Logs a user, what they did, from which address, and the result."""


def routes(guard: Guard, note: Note) -> list[web.RouteDef]:
    sessions = guard.sessions

    def describe(session: Session | None) -> web.Response:
        who = session and {
            "name": session.user.name,
            "role": session.user.role.word,
            "csrf": session.csrf,
        }
        return web.json_response({"user": who, "passwords": sessions.has_users})

    async def current(request: web.Request) -> web.Response:
        return describe(guard.session(request))

    async def log_in(request: web.Request) -> web.Response:
        body, address = await read_body(request, MAX_ANONYMOUS_BYTES), request.remote or ""
        try:
            if link := body.text("link", optional=True):
                session = sessions.redeem(link, address)
            else:
                name, password = body.text("name", 64), body.text("password", MAX_PASSWORD)
                session = await sessions.log_in(name, password, address)
        except Refused as refusal:
            # Not under the name that was typed, which may be a password in the wrong field.
            if refusal.status == 401:
                note("", "login", address, "refused")
            raise
        sessions.end(request.cookies.get(cookie_name(request), ""))
        note(session.user.name, "login", address, "done")
        response = describe(session)
        response.set_cookie(
            cookie_name(request),
            session.token,
            path=PRIVATE,
            httponly=True,
            samesite="Strict",
            secure=request.headers["Origin"].startswith("https:"),
        )
        return response

    async def log_out(request: web.Request) -> web.Response:
        session = guard.authorise(request, Role.VIEWER)
        sessions.end(session.token)
        note(session.user.name, "logout", request.remote or "", "done")
        response = describe(None)
        response.del_cookie(cookie_name(request), path=PRIVATE)
        return response

    return [
        guard.route("GET", f"{PRIVATE}/session", current),
        guard.route("POST", f"{PRIVATE}/login", log_in),
        guard.route("POST", f"{PRIVATE}/logout", log_out),
    ]
