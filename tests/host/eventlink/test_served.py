"""`permitline eventlink`, as its clients and its console see it."""

import json
from itertools import pairwise
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from permitline._units import MS
from permitline_host._console import users as user_file
from tests.host.console.browser import confirm, go, opened, press
from tests.host.console.conftest import browser  # noqa: F401
from tests.host.console.served import Client as Browser
from tests.host.console.served import users
from tests.support.epics import INVALID, Client, own_environment, running
from tests.support.eventlink import login_link, permitline, printed_environment

pytestmark = pytest.mark.xdist_group("eventlink")

LIST = """
supercycle = 12
link = a
code = GO 10 T:REAL:GO
code = TWICE 11
code = U1 21 user=1
code = U2 22 user=2
code = IDLE 30
U1 0
GO 3
U2 6
TWICE 100000.001us
TWICE 100000.002us
link = b
unit = us
supercycle = 200ms
BT0 50000
BXT 60000
"""


@pytest.fixture(scope="module")
def link(tmp_path_factory):
    folder, given = tmp_path_factory.mktemp("eventlink"), own_environment()
    (folder / "t.events").write_text(LIST)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(user_file, "_COST", (10, 1, 1))
        user_file.write_users(folder / "users.json", users())
    arguments = ["eventlink", folder / "t.events", "--prefix=T", "--users", folder / "users.json"]
    with running(arguments, given) as process:
        process.login, process.given = login_link(process), given
        process.port, process.url = urlsplit(process.url).port, process.url.rstrip("/")
        with Client(given | printed_environment(process), "T") as process.client:
            yield process


def summary(client, name, text):
    client.wait(lambda: client.get(f"{name}:SUMMARY", "pva")[0] == text)


def test_it_takes_ports_of_its_own_whatever_the_environment_says(link):
    printed = printed_environment(link)
    for name in ("EPICS_CA_SERVER_PORT", "EPICS_PVA_BROADCAST_PORT"):
        assert printed[name] not in (link.given[name], "5064", "5076")


@pytest.mark.parametrize("protocol", ["ca", "pva"])
def test_each_occurrence_reaches_the_real_name_with_its_exact_time(link, protocol):
    seen = link.client.monitor("REAL:GO", protocol)
    updates = link.client.wait(lambda: len(seen()) >= 4 and seen())
    for (count, _, stamp), (later_count, severity, later_stamp) in pairwise(updates):
        assert (later_stamp - stamp, severity) == ((later_count - count) * 200 * MS, 0)
    assert link.client.get("A:IDLE", protocol)[1] == INVALID


def test_events_a_nanosecond_apart_are_not_merged(link):
    seen = link.client.monitor("A:EVENT")
    updates = link.client.wait(lambda: len(seen()) >= 15 and seen())
    at = [code for code, *_ in updates].index(21)
    loops = updates[at : at + 10]
    assert [code for code, *_ in loops] == [21, 10, 22, 11, 11] * 2
    offsets = [stamp - loops[0][2] for *_, stamp in loops[:5]]
    assert offsets == [0, 50 * MS, 100 * MS, 100 * MS + 1, 100 * MS + 2]


def test_users_alternate(link):
    seen = link.client.monitor("A:USER")
    updates = link.client.wait(lambda: len(seen()) >= 4 and seen())
    assert [user for user, *_ in updates[:4]] in ([1, 2, 1, 2], [2, 1, 2, 1])


def test_edits_by_pv(link):
    client = link.client
    client.put("B:BXT:ENABLE", 0)
    client.put("B:BT0:TIMES", [20_000.0, 1000.5])
    summary(client, "B", "BT0 1000.5, BT0 20000")
    assert not client.put("B:BT0:TIMES", [200_001.0], "pva")
    client.wait(lambda: "past the end" in client.get("B:RESULT")[0])
    assert not client.put("B:BT0", 7, "pva")
    client.put("B:BXT:ENABLE", 1, "pva")
    client.put("B:BT0:REVERT", 1)
    summary(client, "B", "BT0 50000, BXT 60000")
    client.expect("B:BT0:REVERT", 0)


def test_editing_in_the_console_needs_an_operator(link):
    browser, switch = Browser(link), {"link": "B", "event": "BIN", "on": 1}  # noqa: F811
    assert browser.ask("eventlink/switch", switch) == 401
    for role, status in (("viewer", 403), ("operator", 200)):
        assert browser.log_in(role) == 200
        assert browser.ask("eventlink/switch", switch) == status
    assert browser.ask("eventlink/times", switch | {"times": "1,5"}) == 400


def test_the_console_shows_edits_and_logs_them(link, browser, tmp_path):  # noqa: F811
    with opened(browser) as page:
        page.goto(link.login)
        expect(page.locator(".user")).to_contain_text("expert")
        page.get_by_role("switch", name="Switch B BXT").click()
        press(page, "Edit B BT0")
        confirm(page, "Apply", Times="10 ms, 3j")
        summary(link.client, "B", "BT0 10000, BT0 50000")
        link.client.expect("B:BXT:ENABLE", 0)
        with page.expect_download() as download:
            page.get_by_role("link", name="Download the last loops").click()
        download.value.save_as(tmp_path / "got.events")
        checked = permitline("eventlink", tmp_path / "got.events", "--check", "--json")
        last = json.loads(checked.stdout)["links"]["B"]["loops"][-1]
        assert [cue["offset_ns"] for cue in last] == [10 * MS, 50 * MS]
        press(page, "Revert B BT0")
        page.get_by_role("switch", name="Switch B BXT").click()
        summary(link.client, "B", "BT0 50000, BXT 60000")
        page.goto(f"{link.url}/history?kind=actions")
        expect(page.locator("tr", has_text="times (us): 10000 50000")).to_contain_text("link user")
        go(page, "Event link")
        expect(page.locator(".panel", has_text="As they come")).to_contain_text("TWICE")


def test_events_trip_the_real_twin(tmp_path):
    path, environment = tmp_path / "trip.events", own_environment()
    path.write_text("supercycle = 6\nBXT 3\ndrive = BXT fault DUMP:VAC\n")
    with (
        running(["up", "bench", "--link-timeout=10s"], environment) as twin,
        Client(environment, "BENCH") as client,
    ):
        client.expect("GUN:TRIG", 1)
        options = ["--twin", "bench", "--loops", 1, "--json"]
        played = permitline(
            "eventlink", path, *options, environment=environment | printed_environment(twin)
        )
        assert played.returncode == 0, played.stderr
        assert json.loads(played.stdout.splitlines()[1])["events"][0]["event"] == "BXT"
        client.expect("GUN:TRIG", 0)
        client.expect("FIRST_FAULT", "DUMP:VAC")
