"""`permitline monitor` on a real IOC, over CA and PVA, and its screens in Chromium."""

import itertools
import math
import re
import time
from contextlib import ExitStack, closing

import pytest
from playwright.sync_api import expect

from permitline._units import MS
from tests.host.console.browser import GREEN, confirm, go, opened, press, verdict
from tests.host.console.conftest import browser
from tests.host.console.served import Client as Http
from tests.host.monitor.rig import INVALID, MAJOR, MINOR, OK, table, written
from tests.host.monitor.source import Source
from tests.support.epics import Client, own_environment, running

__all__ = ["browser"]

pytestmark = pytest.mark.xdist_group("monitor-served")

MINIMAL = '[[watch]]\nname = "Q1"\npv = "BOOSTER:Q1:CURRENT"\ntolerance = 0.1\n'
MARKUP = "<b>&amp;$(X)"


def clients_of(monitor, environment):
    """The environment with what the monitor says that its clients need."""
    line = re.search(r"export (.*)", monitor.said)[1]
    return environment | {k: v.strip("'") for k, v in re.findall(r"(\w+)=('.*?'|\S+)", line)}


def test_the_minimal_file_works_beside_its_ioc_and_keeps_its_edits(tmp_path):
    environment, path = own_environment(), written(tmp_path, MINIMAL)
    with closing(Source(environment, {"BOOSTER:Q1:CURRENT": 10.0})) as source:
        with (
            running(["monitor", path], environment) as monitor,
            Client(clients_of(monitor, environment), "MON:Q1") as client,
        ):
            client.expect("VALUE", 10)
            assert client.get("FLAG")[:2] == [2, INVALID] and client.get("COEFF")[0] == 10
            assert client.put("REF", 10.5)
            client.expect("FLAG", 1, MINOR)
            assert client.get("DIFF", "pva")[0] == -0.5
            assert client.put("COEFF", 2, "pva") and not client.put("TOL", -1, "pva")
            client.expect("MFLAG", 2, MAJOR)
            masks = client.monitor("MFLAG")
            client.put("COUNTER", 2)
            client.wait(lambda: [each[0] for each in masks()] == [0, 2])
            client.expect("COUNTER", 0)
            assert not client.put("FLAG", 0) and client.get("TOL")[0] == 0.1
            monitor.terminate()
            assert monitor.wait() == 0 and "Traceback" not in monitor.errors()
            assert "Duplicate" not in monitor.errors()
            assert re.search(r"edit Q1 coeff: 10 -> 2 by \S+@127.0.0.1: done", monitor.errors())
        with (
            running(["monitor", path], environment) as monitor,
            Client(clients_of(monitor, environment), "MON:Q1") as client,
        ):
            client.expect("FLAG", 2, MAJOR)
            source.set("BOOSTER:Q1:CURRENT", 10.45)
            client.expect("FLAG", 0, OK)
            source.close()
            client.expect("FLAG", 2, INVALID)


@pytest.mark.parametrize("shared", [True, False], ids=["on its port", "on a listed port"])
def test_the_printed_environment_finds_the_monitor_and_an_ioc_that_starts_later(tmp_path, shared):
    environment, source = own_environment(), own_environment()
    if shared:
        # As a stock IOC does, it shares the UDP port and takes another one for TCP.
        source["EPICS_CA_SERVER_PORT"] = environment["EPICS_CA_SERVER_PORT"]
        source |= {f"EPICS_CAS_{each}_ADDR_LIST": "127.0.0.1" for each in ("INTF", "BEACON")}
        source["EPICS_CAS_AUTO_BEACON_ADDR_LIST"] = "NO"
    else:
        environment["EPICS_CA_ADDR_LIST"] = f"127.0.0.1:{source['EPICS_CA_SERVER_PORT']}"
    with (
        running(["monitor", written(tmp_path, MINIMAL)], environment) as monitor,
        closing(Source(source, {"BOOSTER:Q1:CURRENT": 10.0})),
        Client(clients_of(monitor, environment), "MON:Q1") as client,
        Client(clients_of(monitor, environment), "BOOSTER:Q1") as direct,
    ):
        client.expect("TOL", 0.1)
        # Of two servers on one UDP port, the kernel gives each client's searches to one, by chance.
        if not shared:
            client.expect("VALUE", 10)
            direct.expect("CURRENT", 10)


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    ramp = 'tolerance = 1; length = 3; group = "magnets"'
    text = '[cycle]\npv = "MARK"\ntimeout = "1h"\n[mode]\npv = "pva://MODE"\n'
    text += table("watch", "CA", f'{ramp}; setpoint = "SET"')
    text += table("watch", "PVA", f"{ramp}; reference = 0").replace('v = "', 'v = "pva://')
    water = f'upper_minor = 30; group = "water/loop"; description = "{MARKUP}"; units = "$(C"'
    text += table("analogue", "T", f'{water}; unmonitored_in = ["shutdown"]; band_major = [0, 90]')
    text += table("bit", "WORD", 'bit = 1; normal = 0; group = "water/loop"')
    text += table("watch", "S", 'tolerance = 9; setpoint = "SP"; cyclic = false; group = "water"')
    pvs = {name: [0.0] * 3 for name in ("CA", "PVA", "SET")}
    pvs |= {"MARK": 0, "S": 0.0, "SP": 0.0, "T": 20.0, "WORD": 0, "MODE": ("operation", "shutdown")}
    environment, path = own_environment(), written(tmp_path_factory.mktemp("machine"), text)
    with ExitStack() as stack:
        source = stack.enter_context(closing(Source(environment, pvs)))
        monitor = stack.enter_context(running(["monitor", path], environment))
        client = stack.enter_context(Client(clients_of(monitor, environment), "MON"))

        def cycle(values):
            """Repeats a cycle, with its values ahead of its marker, until one is checked."""
            stamps, polls = [], itertools.count()

            def is_checked():
                if next(polls) % 100 == 0:
                    stamps.append(time.time_ns())
                    for name in ("CA", "PVA"):
                        source.set(name, values, stamps[-1] + MS)
                    source.set("MARK", stamps[-1] // MS % 2**31, stamps[-1])
                return {client.get(f"{name}:FLAG")[2] for name in ("CA", "PVA")} == {stamps[-1]}

            client.wait(is_checked)

        yield source, monitor, client, cycle


def test_arrays_over_both_protocols_get_the_cycles_stamp(machine):
    _, _, client, cycle = machine
    for values, flag in [([0, 5, 0], [1, MINOR]), ([0, 0], None), ([0, math.nan, 0], None)]:
        client.wait(
            lambda values=values, flag=flag: (
                cycle(values)
                or all(client.get(f"{n}:FLAG")[:2] == (flag or [2, INVALID]) for n in ("CA", "PVA"))
            )
        )
    client.wait(lambda: cycle([0, 7, 0]) or client.get("PVA:PEAK")[0] == 7)
    assert client.put("PVA:REF", [0.0, 7.5, 0.0]) and not client.put("PVA:REF", [1.0, 2.0], "pva")
    client.expect("PVA:PEAK", -0.5, OK)
    assert client.put("PVA:REF", [0.0] * 3, "pva")
    client.expect("PVA:PEAK", 7, MINOR)


def test_a_point_follows_the_modes_label(machine):
    source, _, client, _ = machine
    for mode, status in ((1, 5), (0, 0)):
        source.set("MODE", mode)
        client.expect("T:STATUS", status)


def test_ref_shows_the_setpoint_and_a_write_waits_for_reference_mode(machine):
    source, _, client, _ = machine
    source.set("SP", 3.0)
    client.expect("S:REF", 3)
    client.put("S:REF", 5.0)
    client.expect("S:STORED", 5)
    client.expect("S:REF", 3)
    client.put("S:MODE", 0)
    client.expect("S:REF", 5)
    client.expect("S:DIFF", -5)


def test_edits_need_a_login(machine):
    url = machine[1].url.rstrip("/")
    http = Http(type("Served", (), {"url": url, "port": int(url.rpartition(":")[2])}))
    routes = ("edit", "state", "adopt", "revert")
    assert {http.ask(f"monitor/{route}", {"point": "T"}) for route in routes} == {401}
    assert http.ask("monitor/point?name=none") == http.ask("monitor/points?group=none") == 400


def test_the_three_tiers_the_editor_and_the_loss_of_the_service(machine, browser):
    source, monitor, client, cycle = machine
    client.wait(lambda: cycle([0, 0.5, 0]) or client.get("STATUS")[0] == 0)
    with opened(browser) as page:
        page.goto(re.search(r"http\S+login#\S+", monitor.said)[0])
        verdict(page, "All well")
        source.set("T", 31.0)
        verdict(page, "Minor")
        page.locator(".tile.is-minor").click()
        expect(page.locator(".points tbody tr").first).to_contain_text(f"{MARKUP}31 $(C")
        page.locator(".points a").first.click()
        press(page, "Edit limits…")
        page.get_by_label("Upper minor").fill("warm")
        press(page, "Save")
        expect(page.get_by_role("alert")).to_contain_text("expected a finite number")
        confirm(page, "Save", **{"Upper minor": "32", "Reason": "summer"})
        verdict(page, "All well")
        client.expect("T:UPPER:MINOR", 32)
        press(page, "Undo edits…")
        confirm(page, "Undo edits")
        verdict(page, "Minor")
        page.locator(".trail").get_by_text("water").click()
        press(page, "State…")
        page.get_by_label("out of order").check()
        confirm(page, "Save", Reason="drained")
        client.expect("GROUP:WATER", 6)
        go(page, "History")
        press(page, "Actions")
        expect(page.locator("tr", has_text="summer")).to_contain_text("30 -> 32link user")

        go(page, "Monitor")
        page.locator(".tile", has_text="PVA").click()
        expect(page.locator("path.live")).to_have_attribute("d", re.compile("M.*L.*L"))
        press(page, "Take as reference…")
        confirm(page, "Take as reference")
        client.expect("PVA:PEAK", 0)
        go(page, "Monitor")
        expect(page.locator(".tile.is-ok")).to_have_count(2)
        monitor.kill()
        verdict(page, "No data")
        assert page.evaluate(GREEN) == []


def test_checks_that_fail_are_a_major_alarm(tmp_path):
    patch = "from permitline_host._monitor.monitor import Monitor\nMonitor.tick = lambda _: 1 / 0"
    environment = own_environment()
    with (
        running(["monitor", written(tmp_path, MINIMAL)], environment, patch) as monitor,
        Client(clients_of(monitor, environment), "MON") as client,
    ):
        client.expect("HOST:TASKS", 0, MAJOR)
        assert "the checks failed: ZeroDivisionError\nTraceback" in monitor.errors()
