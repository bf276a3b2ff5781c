"""Runs the rules with `engine = "ps"` and the remote outputs, which share PS_PERMIT."""

from __future__ import annotations

from permitline._fabric import registers as reg
from permitline._fabric.compiler import NodeTables
from permitline._fabric.tables import OUTPUTS
from permitline._powerlink import wire
from permitline.plant import Plant

from ._driver import Driver
from ._ps_rules import PsRules
from ._waiting import NEVER, Backoff

_ALL_OUTPUTS = (1 << OUTPUTS) - 1


class PsEngine:
    """The fabric inhibits for a lost source by itself, so only faults matter here.

    Wherever the fabric is about to release an output on data that this engine has not yet seen,
    at a reset or a change of mode, the output is kept inhibiting until it has.
    """

    def __init__(self, driver: Driver, plant: Plant, tables: NodeTables, mode: int) -> None:
        self.due_ns = NEVER
        """When to evaluate again, even without an interrupt."""
        self._driver = driver
        self._plant = plant
        self._cycle_ns = tables.plan.cycle_ns
        self._rules = PsRules(plant, tables.ps_rules)
        self._slots = {
            node: 0 if node == driver.node else tables.sources[node] for node in self._rules.nodes
        }
        here = (tables.usage.network, tables.usage.node)
        self._remote = sum(
            1 << each.channel
            for each in plant.outputs
            if each.remote and (each.network, each.node) == here
        )
        self._off = self._remote
        """The remote outputs that are not switched on."""
        self.allowed = _ALL_OUTPUTS
        """The outputs that another maker's MN lets permit."""
        self._mode = mode
        self._inhibited = self._rules.outputs
        self._onsets: list[tuple[int, int]] = []
        """Until when outputs that have just tripped must stay so."""
        self._forgotten = 0
        """Slots that have been silent since a general reset."""
        self._kept = 0
        self._old_modes: set[int] = set()
        self._settled_ns = 0
        self._pauses = self._backoff()

    @property
    def active(self) -> bool:
        return bool(self._rules.outputs)

    def start(self) -> None:
        self._off = self._remote
        self._resume()

    def take_over(self) -> None:
        """A change of mode may be under way, so what is inhibited stays so until it has settled."""
        if self.active:
            self._inhibited = self._kept = ~self._driver.read(reg.PS_PERMIT) & self._rules.outputs
            self._old_modes.add(self._mode)
            self.after_mode()
        if self._remote:
            self._off = self._remote & ~self._driver.read(reg.PERMIT)
        self._resume()

    def switch(self, channel: int, on: bool) -> None:
        """Only a remote output obeys. On a stopped node, the reset that ends the stop undoes it."""
        self._off = self._off & ~(1 << channel) | self._remote & (not on) << channel
        self._write()

    def allow(self, outputs: int) -> None:
        """Inhibit all but these outputs. A remote output among them is switched on."""
        if (outputs, self._remote & ~outputs) != (self.allowed, self._off):
            self.allowed, self._off = outputs, self._remote & ~outputs
            self._write()

    def before_reset(self) -> None:
        if self._off != self._remote and self._is_stopped():
            self._off = self._remote
            self._write()
        if self.active:
            self._keep_inhibiting()

    def after_reset(self, general: bool) -> None:
        if self.active:
            if general:
                used = sum(1 << slot for slot in self._slots.values())
                self._forgotten = self._driver.read(reg.SILENT) & used
                self._pauses = self._backoff()
            self.evaluate()

    def before_mode(self, mode: int) -> None:
        old, self._mode = self._mode, mode
        if self.active and mode != old:
            self._old_modes.add(old)
            self._settled_ns = NEVER
            self._keep_inhibiting()

    def after_mode(self) -> None:
        if self._old_modes:
            # The node's own faults are watched as sent. Two more frames can carry those of the old
            # mode, and a lost request delays the third.
            self._settled_ns = self._driver.bus.now_ns() + 17 * self._cycle_ns // 4
            self._pauses = self._backoff()
            self.due_ns = min(self.due_ns, self._settled_ns)

    def evaluate(self) -> None:
        if not self._old_modes or self._mode_has_settled():
            self._old_modes.clear()
            self._kept = 0
        self._evaluate()

    def _resume(self) -> None:
        if self.active:
            self.evaluate()
        else:
            self._write()

    def _write(self) -> None:
        self._driver.write(reg.PS_PERMIT, self.allowed & ~(self._inhibited | self._off))

    def _is_stopped(self) -> bool:
        return bool(reg.ENGINE_STATUS.layout.unpack(self._driver.read(reg.ENGINE_STATUS)).stopped)

    def _backoff(self) -> Backoff:
        return Backoff(self._cycle_ns, self._cycle_ns, growth=1.1)

    def _keep_inhibiting(self) -> None:
        self._kept |= ~self._driver.read(reg.PERMIT) & self._rules.outputs
        self._evaluate()

    def _mode_has_settled(self) -> bool:
        if self._driver.bus.now_ns() < self._settled_ns:
            return False
        silent = self._driver.read(reg.SILENT)
        return all(
            self._driver.record_field(node, wire.RECORD_MODE) == self._mode
            for node, slot in self._slots.items()
            if slot and not silent >> slot & 1
        )

    def _evaluate(self) -> None:
        driver = self._driver
        faults, seen = {}, {}
        for node, slot in self._slots.items():
            driver.write(reg.WATCH, slot)
            driver.settle(reg.ENGINE_STATUS, watch_busy=0)
            values = driver.read_run(reg.WATCH_FAULTS, reg.WATCH_SEEN)
            faults[node], seen[node] = values["WATCH_FAULTS"], values["WATCH_SEEN"]
        if self._forgotten:
            self._forgotten &= driver.read(reg.SILENT)
            for node, slot in self._slots.items():
                if self._forgotten >> slot & 1:
                    faults[node] = seen[node] = 0

        modes = [self._plant.modes[index] for index in (self._mode, *self._old_modes)]
        steady, passing = self._rules.inhibits(faults, seen, modes)
        now_ns = driver.bus.now_ns()
        self._onsets = [onset for onset in self._onsets if onset[0] > now_ns]
        if tripped := (steady | passing) & ~self._inhibited:
            # The eighth covers the time that the write below may take.
            self._onsets.append((now_ns + self._cycle_ns * 9 // 8, tripped))
        if self._old_modes:
            self._kept |= steady
        self._inhibited = steady | self._kept
        for _, outputs in self._onsets:
            self._inhibited |= outputs
        self._write()

        self.due_ns = self._onsets[0][0] if self._onsets else NEVER
        # No interrupt tells of a source's new mode, or of its return with the faults that it had.
        if self._old_modes or self._forgotten:
            self.due_ns = min(self.due_ns, now_ns + self._pauses.pause_ns())
