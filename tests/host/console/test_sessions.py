import asyncio
from dataclasses import replace

import pytest

from permitline_host._console.sessions import IDLE_S, LIFE_S, LINK_S, Refused, Sessions
from permitline_host._console.users import Role, hash_password, write_users
from tests.host.console.served import PASSWORD, users


class Desk:
    def __init__(self, path):
        self.path, self.now_s = path, 0
        write_users(path, users())
        self.sessions = Sessions(path, lambda: self.now_s)

    def log_in(self, password=PASSWORD, address="a"):
        return asyncio.run(self.sessions.log_in("expert", password, address))

    def status(self, *arguments):
        try:
            self.log_in(*arguments)
        except Refused as refusal:
            return refusal.status
        return 200

    def edit(self, **fields):
        write_users(self.path, {"expert": replace(users()["expert"], **fields)})


@pytest.fixture
def desk(tmp_path):
    return Desk(tmp_path / "users.json")


def test_looking_does_not_keep_a_session_alive(desk):
    token = desk.log_in().token
    desk.now_s = IDLE_S
    assert desk.sessions.find(token)
    desk.now_s += 1
    assert desk.sessions.find(token) is None


def test_acting_does_but_not_for_ever(desk):
    token = desk.log_in().token
    while session := desk.sessions.find(token):
        desk.sessions.acted(session)
        desk.now_s += IDLE_S
        assert desk.now_s <= LIFE_S + IDLE_S
    assert desk.now_s > LIFE_S


def test_open_sessions_follow_the_file(desk):
    token = desk.log_in().token
    desk.edit(role=Role.VIEWER)
    assert desk.sessions.find(token).user.role is Role.VIEWER
    desk.edit(hash=hash_password(PASSWORD))
    assert desk.sessions.find(token) is None
    token = desk.log_in().token
    desk.path.write_text("damaged")
    assert desk.sessions.find(token) is None
    assert desk.status() == 401


def test_an_address_gets_five_attempts_in_five_minutes(desk):
    assert [desk.status("wrong") for _ in range(6)] == [401] * 5 + [429]
    assert desk.status(PASSWORD) == 429
    assert desk.status(PASSWORD, "b") == 200
    desk.now_s = 300
    assert desk.status(PASSWORD) == 200


def test_a_name_gets_twenty_from_all_addresses(desk):
    assert [desk.status("wrong", str(n)) for n in range(21)] == [401] * 20 + [429]


def test_attempts_made_at_once_all_count(desk):
    async def burst():
        attempts = [desk.sessions.log_in("expert", "wrong", "a") for _ in range(8)]
        return [each.status for each in await asyncio.gather(*attempts, return_exceptions=True)]

    assert asyncio.run(burst()) == [401] * 5 + [429] * 3


def test_the_link_works_once_and_expires(desk):
    link = desk.sessions.new_link()
    with pytest.raises(Refused):
        desk.sessions.redeem("\u00e9" + link, "a")
    assert desk.sessions.redeem(link, "a").user.role is Role.EXPERT
    with pytest.raises(Refused):
        desk.sessions.redeem(link, "a")
    link = desk.sessions.new_link()
    desk.now_s = LINK_S + 1
    with pytest.raises(Refused):
        desk.sessions.redeem(link, "a")
