"""Mode and bypasses across restarts and power cuts, on the twin, with clocks that misbehave."""

import errno
import json
import os
import threading

import pytest

from permitline._fabric import registers
from permitline.commands import Bypass, Reset, SetMode, Unbypass
from permitline_ps._service import files
from permitline_ps._service.clocks import Clocks
from permitline_ps._service.keeper import KeepingApplication
from permitline_ps.application import NodeApplication
from tests.ps_app.rig import MN, MS, Rig, line_plant

SECOND = 1000 * MS
HOUR = 3600 * SECOND
SIGNED = {"user": "ada", "reason": "gauge swap"}


class BoardClocks:
    """`wrong_ns` is the error of the time of day, or None while no time server has answered."""

    def __init__(self):
        self.boot, self.wrong_ns = "0", 0
        self.simulated_ns = int
        self.skipped_ns = self._booted_ns = 0

    def true_ns(self):
        return self.simulated_ns() + self.skipped_ns

    def reboot(self, off_ns):
        self.skipped_ns += off_ns
        self.boot, self._booted_ns = self.boot + "1", self.true_ns()

    def uptime_ns(self):
        return self.true_ns() - self._booted_ns

    def unix_ns(self):
        if self.wrong_ns is not None:
            now_ns = 1_800_000_000 * SECOND + self.true_ns() + self.wrong_ns
            return now_ns - MS, now_ns + MS
        return None


class Site(Rig):
    def __init__(self, folder, **keys):
        self.clocks, self.path = BoardClocks(), folder / "state.json"
        self.keepers, self.waits_for_disk = [], True
        plant = line_plant(folder, nodes=(1,), **keys)
        super().__init__(plant, application=self._make, on_progress=Site._step)
        self.clocks.simulated_ns = lambda: self.now_ns
        # The keeper's file is the disk here, and the twin must not keep the mode in its place.
        self[MN]._has_disk = False
        self.boot()

    def _make(self, bus, plant, network, node):
        if node != MN:
            return NodeApplication(bus, plant, network, node)
        application = KeepingApplication(bus, plant, network, self.path, self.clocks)
        self.keepers.append(application.keeper)
        return application

    def _step(self):
        if self[MN].running:
            self.mn.keeper.step()
            assert not self.waits_for_disk or self.mn.keeper.writer.flush(60)

    def close(self):
        super().close()
        for keeper in self.keepers:
            keeper.writer.close(60)

    def power_cut(self, *nodes, off_ns=0, meanwhile=int):
        for node in nodes:
            self[node].power_off()
        self.cycles(10)
        if MN in nodes:
            self.clocks.reboot(off_ns)
        meanwhile()
        for node in nodes:
            self[node].power_on()
        self.settle()

    def settle(self):
        self.rejoin()
        assert self.within(200, lambda: self.mn._knows(1) and self.mn._knows(MN))
        self.cycles(30)

    def bypassed(self):
        """By the fabrics' own registers."""
        return {f"IN:{n}" for n in (MN, 1) if self.register(n, registers.BYPASSED)}


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as site:
        yield site


def test_after_a_power_cut_no_frame_or_node_runs_in_another_mode(site):
    assert site.command(SetMode("shutdown", **SIGNED)) is None
    for node in (MN, 1):
        site[node].power_off()
    site.clocks.reboot(HOUR)
    site.changes.clear()
    modes = set()

    def note_modes():
        running = [n.application for n in site.nodes if n.application.state.name == "OPERATIONAL"]
        modes.update(application.mode for application in (site.mn, *running))
        return site.mn.ready

    for node in (MN, 1):
        site[node].power_on()
    assert site.run_until(note_modes, 5 * MS)
    site.cycles(20)
    assert modes == {"shutdown"} and not site.changes
    assert site.command(Reset()) is None
    assert site.inhibited() == {"OUT:240", "OUT:1"}


def test_a_restored_bypass_is_signed_needs_a_reset_and_ends_in_time(tmp_path):
    with Site(tmp_path, watchdog="400us") as site:
        end_ns = site.clocks.true_ns() + HOUR
        for signal in ("IN:1", "IN:240"):
            assert site.command(Bypass(signal, HOUR, **SIGNED)) is None
        site.fault("IN:1")
        site.power_cut(MN, 1, off_ns=HOUR - HOUR // 5000 - 12 * MS)
        reason = "gauge swap; restored after a restart"
        assert [(b.user, b.reason) for b in site.mn.bypasses] == [("ada", reason)] * 2
        assert site.events("command")[0].text == f"by ada ({reason})"
        assert site.inhibited() == {"OUT:240", "OUT:1", "ALL"}
        assert site.command(Reset()) is None
        assert site.inhibited() == set()
        # The fabric must end it by itself.
        site._on_progress = None
        assert site.run_until(lambda: "OUT:1" in site.inhibited(), 12 * MS)
        assert site.clocks.true_ns() < end_ns


@pytest.mark.parametrize(
    ("before_ns", "after_ns", "off_ns", "notice"),
    [
        (0, 0, HOUR, None),
        (0, -24 * HOUR, 2 * HOUR, "the time of day has gone back"),
        (None, 0, 0, "was not known before the reboot"),
        (0, None, 2 * HOUR, "waits for the time of day"),
    ],
)
def test_a_bypass_that_may_be_over_stays_off(site, before_ns, after_ns, off_ns, notice):
    site.clocks.wrong_ns = before_ns
    assert site.command(Bypass("IN:1", HOUR, **SIGNED)) is None
    site.power_cut(
        MN, 1, off_ns=off_ns, meanwhile=lambda: vars(site.clocks).update(wrong_ns=after_ns)
    )
    assert site.bypassed() == set()
    assert notice in site.text("kept-state") if notice else not site.problems()


@pytest.mark.parametrize("reset_first", [False, True])
def test_a_late_time_server_restores_a_bypass_only_before_the_reset(site, reset_first):
    assert site.command(Bypass("IN:1", HOUR)) is None
    site.clocks.wrong_ns = None
    site.power_cut(MN, 1, off_ns=HOUR // 4)
    site.power_cut(MN, 1, off_ns=HOUR // 4)
    assert not reset_first or site.command(Reset()) is None
    site.clocks.wrong_ns = 0
    site.cycles(40)
    assert site.bypassed() == (set() if reset_first else {"IN:1"})
    assert all(0.49 * HOUR < bypass.left_ns < HOUR // 2 for bypass in site.mn.bypasses)
    assert not site.problems()


def test_without_a_time_of_day_a_cn_gets_its_bypass_back_and_the_mn_its_names(site):
    site.clocks.wrong_ns = None
    assert site.command(Bypass("IN:1", HOUR, **SIGNED)) is None
    site[MN].halt()
    site[MN].power_on()
    site.settle()
    assert [(b.user, b.reason) for b in site.mn.bypasses] == [("ada", "gauge swap")]
    site.power_cut(MN)
    assert [(b.user, b.reason) for b in site.mn.bypasses] == [("ada", "gauge swap")]
    assert not site.events("command")
    site.clocks.skipped_ns += HOUR // 2
    site.power_cut(1)
    (bypass,) = site.mn.bypasses
    assert site.bypassed() == {"IN:1"} and 0.49 * HOUR < bypass.left_ns < HOUR // 2


@pytest.mark.parametrize("end", ["unbypass", "unbypass while away", "shorter", "upset"])
def test_a_bypass_that_was_ended_never_returns(site, end):
    assert site.command(Bypass("IN:1", HOUR)) is None
    site.cycles(20)
    if end == "unbypass while away":
        site[1].power_off()
        site.cycles(10)
        assert site.command(Unbypass("IN:1")) == "node 1 is not running"
    elif end == "upset":
        site[1].bus.write_block(registers.BYPASS_TIME.address, [0, 0])
        site[1].bus.write(registers.BYPASS_SET.address, 0)
        assert site.command(Reset()) is None
        assert site.within(100, lambda: not site.mn.bypasses)
        site.cycles(1)
    else:
        assert site.command(Unbypass("IN:1") if end == "unbypass" else Bypass("IN:1", MS)) is None
    site.power_cut(MN, 1, off_ns=SECOND)
    assert site.bypassed() == set()


def resealed(change):
    def rewrite(data):
        content = json.loads(data)["content"]
        change(content)
        return files.sealed(content)

    return rewrite


DAMAGE = {
    "cut short": (lambda data: data[: len(data) // 2], "damaged"),
    "empty": (lambda _: b"", "damaged"),
    "nested": (lambda _: b"[" * 100_000, "damaged"),
    "changed": (lambda data: data.replace(b"IN:1", b"IN:240"), "checksum is wrong"),
    "later": (lambda data: data.replace(b'"format": 1', b'"format": 2'), "reads format 1"),
    "foreign": (resealed(lambda c: c.update(config_hash="0" * 64)), "another configuration"),
    "network": (resealed(lambda c: c.update(network="ring")), "network 'ring'"),
    "mode": (resealed(lambda c: c["mode"].update(mode="party")), "unknown mode"),
    "signal": (resealed(lambda c: c["bypasses"][0].update(signal="ALL")), "is an output"),
    "time": (resealed(lambda c: c["bypasses"][0].update(end_unix_ns="x")), "not the state"),
}


def test_a_damaged_or_foreign_state_is_set_aside_and_permits_nothing(site):
    assert site.command(SetMode("commissioning")) is None
    assert site.command(Bypass("IN:1", HOUR)) is None
    sound = site.path.read_bytes()
    for damage, cause in DAMAGE.values():
        data = damage(sound)
        site.power_cut(MN, 1, meanwhile=lambda data=data: site.path.write_bytes(data))
        assert (site.mn.mode, site.bypassed()) == ("operation", set())
        assert site.inhibited() == {"OUT:240", "OUT:1", "ALL"}
        assert cause in site.text("kept-state")
        assert site.path.with_name("state.json.refused").read_bytes() == data
    assert site.command(Reset()) is None
    assert not site.problems()


def test_a_stalled_disk_delays_no_kick_and_no_command(tmp_path, monkeypatch):
    released, fsync = threading.Event(), os.fsync
    with Site(tmp_path, watchdog="400us") as site:
        monkeypatch.setattr(os, "fsync", lambda file: released.wait(60) and fsync(file))
        site.waits_for_disk = False
        ticket = site.mn.submit(SetMode("shutdown"))
        site.run(MS)
        assert site.inhibited() == {"OUT:240", "OUT:1"} and not ticket.done
        assert json.loads(site.path.read_bytes())["content"]["mode"]["mode"] == "operation"
        site.clocks.skipped_ns += 2 * SECOND
        site.cycles(1)
        assert ticket.error == "it is in effect, but a restart may undo it: the MN's disk is slow"
        assert not site.problems()
        released.set()


def test_a_full_disk_is_reported_and_leaves_no_old_bypass(site, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert site.command(Bypass("IN:1", HOUR)) is None
    old = site.path.read_bytes()
    monkeypatch.setattr(os, "replace", full)
    assert "a restart may undo it" in site.command(Unbypass("IN:1"))
    assert "No space left" in site.text("kept-state") and not site.path.exists()
    site.power_cut(MN, 1, meanwhile=lambda: site.path.write_bytes(old))
    assert site.bypassed() == set()


def test_a_file_is_on_disk_before_its_name_and_its_name_before_the_return(tmp_path, monkeypatch):
    path, calls = tmp_path / "file", []
    path.write_bytes(b"old")

    def fsync(descriptor):
        name = os.readlink(f"/proc/self/fd/{descriptor}")
        calls.append((name, os.path.isfile(name) and os.path.getsize(name), path.read_bytes()))

    monkeypatch.setattr(os, "fsync", fsync)
    files.write_atomically(path, b"newer")
    assert calls == [(f"{path}.new", 5, b"old"), (str(tmp_path), False, b"newer")]


@pytest.mark.parametrize(
    ("result", "error_us", "known"),
    [(0, 500_000, True), (5, 0, False), (-1, 0, False), (0, 16_000_000, False)],
)
def test_the_time_of_day_counts_only_while_the_kernel_vouches_for_it(result, error_us, known):
    def adjtimex(reference):
        assert reference._obj.modes == 0
        reference._obj.max_error_us = error_us
        return result

    clocks = Clocks()
    assert clocks.boot == Clocks().boot
    clocks._adjtimex = adjtimex
    span = clocks.unix_ns()
    assert span[1] - span[0] == 3 * SECOND if known else span is None


def test_a_reset_keeps_its_age_on_its_way_through_the_keeper(site):
    issued_ns = site.now_ns
    for change in (site.fault, site.clear):
        site.cycles(5)
        change("IN:1")
    for age_ns, inhibited in ((site.now_ns - issued_ns, True), (0, False)):
        ticket = site.mn.submit(Reset(), age_ns=age_ns)
        site.cycles(50)
        assert ticket.done and ("OUT:1" in site.inhibited()) == inhibited
