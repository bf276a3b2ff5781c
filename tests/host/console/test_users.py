import io
import json
import os

import pytest

from permitline._cli import main
from permitline_host._console import users
from permitline_host._console.users import Role, read_users, verify_password


@pytest.fixture
def path(tmp_path):
    return tmp_path / "users.json"


@pytest.fixture
def user(path, monkeypatch):
    def run(*words, password="correct horse"):
        monkeypatch.setattr("sys.stdin", io.StringIO(f"{password}\r\n"))
        return main(["user", *words, "--users", str(path)])

    return run


def test_a_user_is_added_changed_and_removed(user, path, capsys):
    assert user("add", "ada") == user("add", "bob", "--role", "viewer") == 0
    assert "correct horse" not in path.read_text()
    assert path.stat().st_mode & 0o777 == 0o600
    ada, bob = read_users(path).values()
    assert (ada.role, bob.role) == (Role.OPERATOR, Role.VIEWER)
    assert ada.hash != bob.hash
    assert user("password", "ada", password="caf\u00e9 au lait") == 0
    ada = read_users(path)["ada"]
    assert verify_password("cafe\u0301 au lait", ada)
    assert not verify_password("correct horse", ada)
    assert user("role", "ada", "--role", "expert") == user("remove", "bob") == 0
    capsys.readouterr()
    assert user("list", "--json") == 0
    assert json.loads(capsys.readouterr().out) == {"format": 1, "users": {"ada": "expert"}}


def test_hashes_are_costly(monkeypatch):
    monkeypatch.undo()
    assert users.hash_password("correct horse").startswith("scrypt$15$8$3$")


@pytest.mark.parametrize(
    ("words", "password", "cause"),
    [
        (["add", "ada"], "correct horse", "already"),
        (["add", "link user"], "correct horse", "a user's name has"),
        (["add", "bob"], "short", "from 10 to 256"),
        (["add", "bob"], "x" * 300, "from 10 to 256"),
        (["remove", "adam"], "", "did you mean 'ada'"),
        (["role", "ada"], "", "needs --role"),
        (["add"], "", "takes a NAME"),
    ],
)
def test_a_bad_request_changes_nothing(user, path, capsys, words, password, cause):
    user("add", "ada")
    before = path.read_bytes()
    assert user(*words, password=password) == 2
    assert cause in capsys.readouterr().err
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{\n"format": 1,,', "users.json:2: this is not a file of users"),
        ('{"format": 2, "users": {}}', "'format' must be the whole number 1"),
        ('{"format": 1, "users": {"a": {"role": "king"}}}', "the role of 'a'"),
        ('{"format": 1, "users": {"a": {"role": "viewer", "hash": "x"}}}', "is damaged"),
        ('{"format": 1, "users": {"a": 1, "a": 2}}', "'a' appears twice"),
        pytest.param("[" * 100_000, "not a file of users", id="deep"),
    ],
)
def test_a_damaged_file_is_named_and_kept(user, path, capsys, text, cause):
    path.write_text(text)
    assert user("add", "ada") == 2
    assert cause in capsys.readouterr().err
    assert path.read_text() == text


def test_a_failed_write_leaves_the_old_file(user, path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    user("add", "ada")
    monkeypatch.setattr(os, "fsync", full)
    assert user("add", "bob") == 2
    assert list(read_users(path)) == ["ada"]
    assert not list(path.parent.glob(".users*"))
