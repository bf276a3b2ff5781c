"""The interlock engine. It evaluates whenever anything changes, on one consistent state."""

from __future__ import annotations

from collections.abc import Callable
from types import SimpleNamespace

from permitline._fabric import registers as reg
from permitline._fabric.tables import CLOCK_NS, SETTING_WORDS, Setting
from permitline._powerlink import wire

from .._waiting import NEVER
from . import rules
from .file import RegisterFile
from .inputs import Inputs, bits
from .recorder import Recorder
from .rules import ALL_INPUTS, Settings, UnsoundTable, View
from .sources import Gateway, Sources

_TABLES = (reg.SETTINGS, reg.LOCAL_RULES, reg.NETWORK_RULES)
_HEALTH = reg.ENGINE_STATUS.layout.mask("running", "table_fault", "readback_fault")
_UNKNOWN = View(0, True, False)


class Engine:
    """`update` must be called at `due_ns`, with that time, before anything later happens."""

    def __init__(self, file: RegisterFile, on_permits: Callable[[int], None]) -> None:
        self.permits = 0
        self.running = False
        self.due_ns = NEVER
        self._file = file
        self._on_permits = on_permits
        self._inputs = Inputs(file)
        self._sources = Sources(file)
        self._gateway = Gateway()
        self._recorder = Recorder(file)
        self._settings = Settings()
        self._lanes: list[list[SimpleNamespace]] = []
        self._pins = self._sequence = 0
        self._operational = self._loaded = self._table_fault = False
        self._stopped = True
        self._alive_until_ns = file.now_ns
        self._forced = (0, 0)
        self._differ_ends_ns: dict[int, int] = {}
        self._stuck = 0
        file.on_write(lambda _: self._lanes.clear(), reg.SEAL)
        file.on_write(self._load, reg.ENGINE, reg.SEAL, reg.MODE)
        file.on_write(self._kick, reg.WATCHDOG)
        file.on_write(self._reset, reg.RESET)
        file.on_write(self._inputs.bypass, reg.BYPASS_SET)
        causes = (reg.ENGINE, reg.SEAL, reg.MODE, reg.RESET, reg.BYPASS_SET, reg.PS_PERMIT)
        file.on_write(lambda _: self.update(), *causes)
        self.update()

    def set_pins(self, levels: int) -> None:
        self._pins = levels
        self.update()

    def force_readback(self, mask: int, levels: int) -> None:
        self._forced = (mask, levels)
        self.update()

    def set_operational(self, operational: bool) -> None:
        if operational != self._operational:
            self._operational = operational
            self.update()

    # Frames

    def hear(self, frame: bytes, slot: int) -> None:
        """A sound PRes with RD. `slot` is its source's, or 0 if it has none or is too short."""
        if not self._loaded:
            return
        changed = self._gateway.hear(frame, self._file.now_ns, self._settings)
        if (slot and self._sources.hear(slot, frame, self._settings)) or changed:
            self.update()
        else:
            self._plan()

    def take_record(self) -> list[tuple[wire.Span, int]]:
        inputs = self._inputs
        record = [
            (wire.RECORD_FAULTS, inputs.faults),
            (wire.RECORD_PERMITS, self.permits),
            (wire.RECORD_IDENTITY, self._settings.limits.identity),
            (wire.RECORD_SEQUENCE, self._sequence % (1 << 8 * wire.RECORD_SEQUENCE.size)),
            (wire.RECORD_MODE, inputs.mode | inputs.leftover << wire.LEFTOVER_BIT),
            (wire.RECORD_ACKNOWLEDGE, self._file[reg.ACKNOWLEDGE]),
        ]
        self._sequence += 1
        if inputs.sent():
            self.update()
        self._sources.note(0, inputs.faults)
        return record

    def lane_bytes(self, node: int) -> list[tuple[wire.Span, int]]:
        """The permits that a PReq to this node carries."""
        return [
            (wire.Span(lane.offset), self.permits >> 8 * number & 0xFF)
            for number, lane in self._settings.output_lanes
            if lane.node == node
        ]

    # Registers

    def _load(self, _: int) -> None:
        file, seal = self._file, self._file[reg.SEAL]
        if not file.fields(reg.ENGINE).enable:
            file.locked, self._lanes = (), []
            self._loaded = self._table_fault = False
            return
        file.locked = _TABLES
        settings, *lanes = (file.memories[table.name] for table in _TABLES)
        try:
            mode = file[reg.MODE]
            bypassed = rules.checked_row(settings, SETTING_WORDS, Setting.MODE_BYPASS + mode, seal)
            self._settings = rules.read_settings(settings, seal)
            self._inputs.set_mode(mode, bypassed)
            self._loaded = True
            # They are locked, and reading them again for a change of mode would delay the cycle.
            self._lanes = self._lanes or [rules.read_rules(lane, seal) for lane in lanes]
        except UnsoundTable:
            self._table_fault = True

    def _kick(self, word: int) -> None:
        if word == reg.KICK and self._loaded:
            self._alive_until_ns = self._file.now_ns + self._settings.limits.watchdog * CLOCK_NS
            self.update()

    def _reset(self, word: int) -> None:
        which = reg.RESET.layout.unpack(word)
        self._inputs.reset(ALL_INPUTS if which.all else 1 << which.channel)
        if which.all:
            self._sources.reset()
            self._file[reg.DISCREPANCY] = self._stuck
            self._stopped = False

    # Evaluation

    def update(self) -> None:
        file, settings, inputs = self._file, self._settings, self._inputs
        for heard in (self._sources.heard, self._gateway.heard):
            heard.age(file.now_ns if self._loaded else NEVER)
        self._sources.update()
        unhealthy = self._gateway.levels(self._pins, settings) ^ settings.healthy
        inputs.update(ALL_INPUTS if file.fields(reg.ENGINE).test else unhealthy, settings)
        self._compare_readback()
        self._supervise()

        inhibit, hold = self._run_lanes()
        allowed = 0 if self._stopped else settings.limits.outputs & file[reg.PS_PERMIT]
        before, self.permits = self.permits, (self.permits | ~hold) & allowed & ~inhibit
        file[reg.PERMIT] = self.permits
        self._compare_readback()
        self._recorder.note(inputs.live, inputs.faults, self.permits)
        self._plan()
        if self.permits != before:
            self._on_permits(self.permits)

    def _plan(self) -> None:
        times_ns = (
            self._alive_until_ns,
            self._inputs.due_ns,
            self._sources.heard.due_ns,
            self._gateway.heard.due_ns,
            *self._differ_ends_ns.values(),
        )
        now_ns = self._file.now_ns
        self.due_ns = min([time_ns for time_ns in times_ns if time_ns > now_ns], default=NEVER)

    def _supervise(self) -> None:
        file = self._file
        configured = self._loaded and not self._table_fault
        alive = file.now_ns < self._alive_until_ns
        readback_fault = bool(file[reg.DISCREPANCY])
        self.running = configured and alive and self._operational and not readback_fault
        self._stopped |= not self.running
        status = reg.ENGINE_STATUS.layout.pack(
            configured=configured,
            alive=alive,
            running=self.running,
            stopped=self._stopped,
            table_fault=self._table_fault,
            readback_fault=readback_fault,
            mode=self._inputs.mode,
        )
        if (status ^ file[reg.ENGINE_STATUS]) & _HEALTH:
            file.interrupt("engine")
        file[reg.ENGINE_STATUS] = status

    def _run_lanes(self) -> tuple[int, int]:
        if not self._lanes:
            return -1, -1
        inputs, (local, network) = self._inputs, self._lanes
        own = View(inputs.faults, False, not inputs.leftover)
        here = rules.run_lane(local, inputs.mode, lambda slot: _UNKNOWN if slot else own)
        there = rules.run_lane(
            network, inputs.mode, lambda s: self._sources.view(s, inputs.mode) if s else own
        )
        self._file[reg.INHIBIT] = here[0] | there[0]
        return here[0] | there[0], here[1] | there[1]

    def _compare_readback(self) -> None:
        now_ns, (mask, levels), checked = self._file.now_ns, self._forced, self._settings.readback
        differs = (levels ^ self.permits) & mask & checked.outputs if self._loaded else 0
        end_ns = now_ns + checked.period * CLOCK_NS
        self._differ_ends_ns = {n: self._differ_ends_ns.get(n, end_ns) for n in bits(differs)}
        self._stuck = sum(
            1 << n for n, each_ns in self._differ_ends_ns.items() if each_ns <= now_ns
        )
        self._file[reg.DISCREPANCY] |= self._stuck
