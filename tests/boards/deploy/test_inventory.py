"""What `permitline deploy` refuses before it connects, and what it would install."""

import re
import shutil
import subprocess
import sys
from dataclasses import replace

import pytest

from permitline._cli import main
from permitline_boards._commands import deploy
from permitline_boards._deploy import release
from permitline_boards._deploy.inventory import check_inventory, read_inventory
from tests.ps_app.service.processes import small_plant
from tests.support.foreign import mixed_plant
from tests.support.plants import input_row, output_row, rule

INVENTORY = """format = 1
key = "link.key"
bitstream = "permitline.bit"
[[node]]
network = "main"
id = 1
host = "cn.invalid"
[[node]]
network = "main"
id = 240
host = "mn.invalid"
link = "127.0.0.1"
"""
CN_HOST = 'host = "cn.invalid"'


@pytest.fixture
def plant(tmp_path, monkeypatch):
    monkeypatch.setattr(deploy, "Fleet", lambda _: pytest.fail("it went on to connect"))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "plant.nodes.toml").write_text(INVENTORY)
    return small_plant(tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2", ":1: this release reads inventories of format 1"),
        ("format = 1", "", ":1: the key 'format' is missing"),
        ("cn.invalid", "-oProxyCommand=x", ":7: 'host' must be a host name"),
        ("cn.invalid", "a b; c", ":7: 'host' must be a host name"),
        ("cn.invalid", "MN.invalid", ":11: 'mn.invalid' is node main/1 already"),
        (CN_HOST, f'{CN_HOST}\nroot = "/opt/$(x)"', ":8: 'root' must be an absolute path"),
        (CN_HOST, f'{CN_HOST}\nroot = "/opt/.."', ":8: 'root' must be an absolute path"),
        (CN_HOST, f'{CN_HOST}\npython = "/a%n"', ":8: 'python' must be an absolute path"),
        (CN_HOST, f'{CN_HOST}\nuser = "a\\nb"', ":8: 'user' must be a user name"),
        (CN_HOST, f'{CN_HOST}\nsudo = "yes"', ":8: 'sudo' must be true or false"),
        (CN_HOST, f"{CN_HOST}\nport = 0", ":8: ports run from 1"),
        (CN_HOST, f'{CN_HOST}\nidentity = "none"', "none is not a file"),
        (CN_HOST, f'{CN_HOST}\nlink = "127.0.0.1"', ":8: only the MN"),
        (CN_HOST, f"{CN_HOST}\nhots = 1", ":8: unknown key 'hots'; did you mean 'host'?"),
        ("127.0.0.1", "127.0.0", ":12: 'link' must be the IP address"),
        ("id = 1", "id = 2", ":4: network 'main' has no node 2"),
        ('"main"\nid = 1', '"ring"\nid = 1', ":4: unknown network 'ring'"),
        (f'[[node]]\nnetwork = "main"\nid = 1\n{CN_HOST}', "", "node 1 of network 'main' has no"),
        ("permitline.bit", "other.bit", "other.bit: it is missing or empty"),
        ('"link.key"', '"plant.toml"', "a key file holds"),
    ],
)
def test_a_bad_inventory_is_named_with_its_line(plant, tmp_path, capsys, old, new, message):
    (tmp_path / "plant.nodes.toml").write_text(INVENTORY.replace(old, new))
    assert main(["deploy", "plant.toml"]) == 2
    assert message in capsys.readouterr().err


def test_the_template_has_every_node_and_is_refused_until_filled_in(plant, tmp_path, capsys):
    assert main(["deploy", "half"]) == 2
    assert "half.nodes.toml: no such inventory" in capsys.readouterr().err
    assert main(["deploy", "half", "--template"]) == 0
    text, path = capsys.readouterr().out, tmp_path / "half.nodes.toml"
    path.write_text(text)
    assert main(["deploy", "half"]) == 2
    text = re.sub('host = ""', lambda match: f'host = "n{match.start()}.invalid"', text)
    path.write_text(text.replace('link = ""', 'link = "[::1]:5"'))
    boards = read_inventory(path).boards
    assert len(boards) == 35 and [board.link for board in boards[:3]] == [("::1", 5)] * 2 + [None]


def test_any_byte_for_any_node_makes_another_release(plant, tmp_path, monkeypatch):
    def name():
        return release.build_release(plant, read_inventory(tmp_path / "plant.nodes.toml")).name

    names = [name()]
    assert name() == names[0]
    for file in ("permitline.bit", "permitline.hwh", "signals.csv"):
        (tmp_path / file).write_bytes((tmp_path / file).read_bytes() + b"\n")
        names.append(name())
    (tmp_path / "link.key").write_text("ab" * 32)
    names.append(name())
    monkeypatch.setattr(release, "software_files", lambda: {"other.py": b""})
    assert len({*names, name()}) == 6


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_systemd_accepts_the_unit(plant, tmp_path):
    board = replace(read_inventory(tmp_path / "plant.nodes.toml").boards[0], python=sys.executable)
    unit = tmp_path / "permitline.service"
    unit.write_text(release.unit(board))
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert done.returncode == 0 and "permitline.service" not in done.stderr, done.stderr


def test_another_makers_node_is_left_alone_and_its_description_is_shipped(plant, tmp_path, capsys):
    rows = [input_row("A", 1, 0), output_row("B", 1, 0)]
    mixed = mixed_plant(tmp_path, rows, [rule('"A"', "B")], schedule="polled")
    inventory = read_inventory(tmp_path / "plant.nodes.toml")
    check_inventory(inventory, mixed)
    files = release.build_release(mixed, inventory).files
    assert set(files) == {"main/240", "main/1"} and "plant/io.xdd" in files["main/1"]
    inventory.path.write_text(f'{INVENTORY}[[node]]\nnetwork = "main"\nid = 7\nhost = "io.invalid"')
    assert main(["deploy", "plant.toml"]) == 2
    assert ":13: node main/7 is another maker's" in capsys.readouterr().err
