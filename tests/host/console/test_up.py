"""An operator's shift in Chromium, on a real `permitline up bench`.

The tests share one plant, and each leaves it healthy. The last one stops it.
"""

import csv
import re
import signal
import socket
import subprocess
import sys
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from permitline_host._console.users import write_users
from tests.host.console.browser import GREEN, SOME_GREEN, confirm, go, opened, press, verdict
from tests.host.console.served import PASSWORD, users

pytestmark = pytest.mark.xdist_group("console-up")

REASON = '=HYPERLINK("x")<img src=x onerror=alert(1)>'


@pytest.fixture(scope="module")
def up(browser, tmp_path_factory):
    path = tmp_path_factory.mktemp("up") / "users.json"
    write_users(path, users())
    command = [sys.executable, "-m", "permitline", "up", "bench", "--port=0", f"--users={path}"]
    # On a loaded machine the twin can be silent for longer than a board ever is.
    command.append("--link-timeout=10s")
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            link = next(line for line in process.stdout if "/login#" in line).split()[-1]
            address = urlsplit(link)
            with socket.create_connection((address.hostname, address.port), 90) as unfinished:
                unfinished.sendall(b"GET / HTTP/1.1\r\nHost: local")
                url = link.partition("/login")[0]
                yield SimpleNamespace(process=process, link=link, url=url, unfinished=unfinished)
        finally:
            process.send_signal(signal.SIGCONT)
            process.terminate()


@pytest.fixture(scope="module")
def console(browser, up):
    with opened(browser) as page:
        page.goto(up.link)
        expect(page.locator(".user")).to_contain_text("expert")
        yield page


@pytest.fixture
def page(console):
    go(console, "Overview")
    verdict(console, "Beam permitted")
    return console


def simulate(page, action):
    go(page, "Simulation")
    with page.expect_response("**/simulate") as answer:
        press(page, action)
    assert answer.value.ok


def reset(page):
    press(page, "Reset…")
    confirm(page, "Reset")


def test_a_trip_is_found_explained_cleared_and_reset(page):
    simulate(page, "Fault DUMP:VAC")
    verdict(page, "Tripped")
    expect(page.locator(".verdict p")).to_have_text("4 of 8 outputs inhibit")
    simulate(page, "Fault SEC2:ARC")
    go(page, "Overview")
    expect(page.locator(".card.fault h2")).to_have_text(["linac", "dump"])
    expect(page.locator(".first strong a")).to_have_text("DUMP:VAC")
    page.locator(".card.fault h2 a").last.click()
    page.locator("main a.row.fault").click()
    expect(page.locator("h1")).to_have_text("DUMP:VAC")
    expect(page.locator(".stages")).to_contain_text("First fault")

    page.locator("main").get_by_role("link", name="GUN:TRIG").click()
    expect(page.locator(".cause h3").first).to_have_text("Rule holds: poor vacuum stops the beam")
    expect(page.locator(".cause .row .name")).to_have_text(["DUMP:VAC"])

    page.locator(".first").get_by_role("link", name="Post-mortem").click()
    lanes = page.locator(".timeline .signal title")
    expect(lanes).to_contain_text(["DUMP:VAC", "DUMP:VALVE", "GUN:TRIG"])
    edge = page.locator("tr", has_text="GUN:TRIG").first
    expect(edge).to_contain_text(re.compile(r"^\+[\d.]+\s*µs.*inhibit"))
    scale = page.locator(".division").text_content()
    for _ in range(3):
        page.locator(".timeline").press("+")
    assert page.locator(".division").text_content() != scale

    simulate(page, "Clear DUMP:VAC")
    expect(page.locator(".pins .mark.latched")).to_have_count(1)
    press(page, "Reset…")
    expect(page.get_by_role("dialog")).to_contain_text("1 input will stay faulted:SEC2:ARC")
    confirm(page, "Reset")
    expect(page.locator(".verdict p")).to_have_text("1 of 8 outputs inhibit")
    simulate(page, "Clear SEC2:ARC")
    page.get_by_role("link", name="SEC2:ARC").first.click()
    expect(page.locator(".stages")).to_contain_text("Ready for a reset")
    press(page, "Reset latch…")
    confirm(page, "Reset")
    verdict(page, "Beam permitted")

    go(page, "Trends")
    page.get_by_label("Search PVs").fill("gun:trig")
    press(page, "Add BENCH:GUN:TRIG")
    expect(page.locator(".trace")).to_have_attribute("d", re.compile("V.*V"))
    expect(page.locator(".lane b")).to_have_text("permit")
    page.get_by_role("button", name=re.compile(r"^Acknowledge \d+$")).click()
    expect(page.locator(".alarms .empty")).to_have_text("No alarms.")


def test_a_bypass_masks_a_fault_and_its_reason_stays_text(page):
    page.get_by_role("link", name="GUN:LASER").first.click()
    press(page, "Bypass…")
    press(page.get_by_role("dialog"), "Bypass")
    expect(page.locator("dialog input:invalid")).to_have_attribute("name", "reason")
    confirm(page, "Bypass", Duration="10", Reason=REASON)
    expect(page.locator(".bypasses")).to_contain_text(re.compile(r"GUN:LASERby link user until \d"))
    expect(page.locator(".stage q")).to_have_text(REASON)
    press(page, "Fault GUN:LASER")
    expect(page.locator(".stage strong")).to_have_text(["fault", "bypassed", "no fault"])
    verdict(page, "Beam permitted")
    press(page, "End bypass…")
    confirm(page, "End bypass")
    verdict(page, "Tripped")
    press(page, "Clear GUN:LASER")
    verdict(page, "Beam permitted")
    reset(page)

    go(page, "History")
    press(page, "Actions")
    page.get_by_label("Search names").fill("laser")
    expect(page.locator(".log")).to_contain_text(REASON)
    with page.expect_download() as download:
        page.get_by_role("link", name="Export CSV").click()
    with download.value.path().open(encoding="utf-8-sig", newline="") as file:
        (row,) = (row for row in csv.DictReader(file) if row["action"] == "bypass")
    assert (row["user"], row["detail"], row["reason"]) == ("link user", "600s", f"'{REASON}")


def test_the_mode_is_changed_by_an_expert_and_seen_by_everybody(page, browser, up):
    def change(mode):
        press(page, "Change…")
        page.get_by_role("radio", name=mode).check()
        confirm(page, "Change mode", Reason="end of the run")
        expect(page.locator(".mode strong")).to_have_text(mode)

    with opened(browser) as other:
        other.goto(up.link)
        expect(other.locator(".toast")).to_contain_text("has been used")
        change("shutdown")
        verdict(other, "Inhibited")
        expect(other.locator(".thirds .row .note")).to_have_text(["shutdown"] * 8)
        press(other, "Change…")
        confirm(other, "Log in", Name="operator", Password=PASSWORD)
        expect(other.locator(".toast")).to_have_text("This needs the role expert.")
    change("operation")


def test_a_cut_cable_is_shown_where_it_is(page):
    simulate(page, "Cut main CN3")
    go(page, "Network")
    expect(page.locator(".cable.fault")).to_have_attribute("title", re.compile("^CN2 to CN3"))
    expect(page.locator(".node.fault b")).to_have_text(["CN3", "CN4", "CN5"])
    expect(page.locator(".first strong a")).to_have_text("Cable to main CN3")
    verdict(page, "Tripped")
    simulate(page, "Mend main CN3")
    expect(page.locator(".switches .mark.ok")).to_have_count(6)
    verdict(page, "Tripped")
    reset(page)


def test_a_request_that_is_never_finished_is_dropped(page, up):
    go(page, "Network")
    assert up.unfinished.recv(100) == b""


def test_nothing_stays_green_when_the_service_freezes_or_the_mn_or_the_service_goes(page, up):
    def shows(cause):
        expect(page.locator(".outage")).to_contain_text(cause)
        for tab in ("Network", "Matrix", "Overview"):
            go(page, tab)
            verdict(page, "No data")
            assert page.evaluate(GREEN) == []
            assert page.locator(".mark:is(.ok, .permit):not(.legend *)").count() == 0

    page.wait_for_function(SOME_GREEN)
    up.process.send_signal(signal.SIGSTOP)
    shows("The service has not been heard")
    up.process.send_signal(signal.SIGCONT)
    verdict(page, "Beam permitted")
    simulate(page, "Switch off main MN")
    shows("The link to the MN of main is lost")
    up.process.terminate()
    shows("The service has not been heard")
    assert up.process.wait(90) == 0
