"""Control of the interlock engine: its tables, watchdog, mode, resets and bypasses."""

from __future__ import annotations

from permitline._fabric import registers as reg
from permitline._fabric.compiler import NodeTables
from permitline._fabric.tables import INPUTS, ROW_STRIDE_WORDS
from permitline._powerlink.wire import BROADCAST
from permitline.plant import Plant

from ._actions import Action, Verb
from ._diagnostics import Diagnostics
from ._driver import Driver
from ._ps_engine import PsEngine

_LOAD_ATTEMPTS = 2


class Interlock:
    def __init__(
        self, driver: Driver, plant: Plant, tables: NodeTables, diagnostics: Diagnostics
    ) -> None:
        self.mode = plant.modes.index(plant.start_mode)
        self.loaded = False
        self.ps = PsEngine(driver, plant, tables, self.mode)
        self._driver = driver
        self._mode_count = len(plant.modes)
        self._tables = tables
        self._diagnostics = diagnostics

    def load(self) -> None:
        """Write the tables, and enable the engine only if they read back the same."""
        driver = self._driver
        driver.write(reg.PS_PERMIT, 0)
        driver.write(reg.ENGINE, enable=0)
        driver.write(reg.MODE, self.mode)
        for _ in range(_LOAD_ATTEMPTS):
            if not (difference := self._write_and_compare()):
                break
        else:
            self._diagnostics.report("tables", driver.node, f"{difference} reads back wrong")
            return
        driver.write(reg.ENGINE, enable=1)
        self.loaded = True
        self.ps.start()

    def _write_and_compare(self) -> str | None:
        bus, tables = self._driver.bus, self._tables
        contents = (
            (reg.SETTINGS, tables.settings),
            (reg.LOCAL_RULES, tables.local),
            (reg.NETWORK_RULES, tables.network),
        )
        for window, rows in contents:
            for index, row in enumerate(rows):
                bus.write_block(window.address + 4 * ROW_STRIDE_WORDS * index, row)
        self._driver.write(reg.SEAL, tables.seal)
        for window, rows in contents:
            found = bus.read_block(window.address, ROW_STRIDE_WORDS * len(rows))
            for index, row in enumerate(rows):
                start = ROW_STRIDE_WORDS * index
                if tuple(found[start : start + len(row)]) != row:
                    return f"row {index} of {window.name}"
        return None if self._driver.read(reg.SEAL) == tables.seal else "SEAL"

    def kick(self) -> None:
        self._driver.write(reg.WATCHDOG, reg.KICK)

    def check(self) -> None:
        """Name the engine's faults. The fabric has already acted on them."""
        if not self.loaded:
            return
        status = reg.ENGINE_STATUS.layout.unpack(self._driver.read(reg.ENGINE_STATUS))
        name, node = self._diagnostics.set, self._driver.node
        name("tables", node, status.table_fault, "a row of the rule tables failed its check")
        name("readback", node, status.readback_fault, "an output's read-back differs from it")

    def understands(self, action: Action) -> bool:
        by_mode = action.verb in (Verb.JOIN, Verb.MODE)
        return action.argument < (self._mode_count if by_mode else INPUTS)

    def apply(self, action: Action) -> None:
        """Returns once the action is in effect, so that the next one cannot overtake it."""
        driver = self._driver
        if not self.loaded or action.node not in (driver.node, BROADCAST):
            return
        if action.verb in (Verb.RESET, Verb.RESET_ALL):
            general = action.verb is Verb.RESET_ALL
            self.ps.before_reset()
            driver.write(reg.RESET, channel=action.argument, all=general)
            self.ps.after_reset(general)
            if general:
                self._diagnostics.clear(driver.node, "stalled")
        elif action.verb is Verb.BYPASS:
            driver.write(reg.BYPASS_TIME, action.units)
            driver.write(reg.BYPASS_SET, action.argument)
            driver.settle(reg.ENGINE_STATUS, bypass_busy=0)
        elif action.argument != self.mode:
            self.ps.before_mode(action.argument)
            driver.write(reg.MODE, action.argument)
            driver.settle(reg.ENGINE_STATUS, mode=action.argument)
            self.mode = action.argument
            self.ps.after_mode()
