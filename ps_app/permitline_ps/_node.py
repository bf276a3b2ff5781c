"""What the MN and a CN have in common: start-up, the watchdog and the main loop."""

from __future__ import annotations

from typing import Protocol

from permitline._fabric import registers as reg
from permitline._fabric.compiler import compile_node
from permitline._powerlink.wire import MN, State
from permitline.plant import Plant

from ._diagnostics import Diagnostics
from ._driver import Driver, Irq
from ._interlock import Interlock
from .bus import Bus

THRESHOLD = 15
"""Rides through one cycle with an error, and trips on two in a row."""

_KICKS_PER_WATCHDOG = 4
_LOCAL_MAC_PREFIX = b"\x02PL"


class Role(Protocol):
    def serve(self, causes: Irq, routine: bool) -> int:
        """Do what is due, and return the time to be called again.

        `routine` is set with each kick of the watchdog, for what has no interrupt.
        """

    def stalled(self) -> None:
        """The application stood still for longer than the watchdog allows."""


class Node:
    def __init__(self, bus: Bus, plant: Plant, network: str, node: int) -> None:
        self.id = node
        self.bus = bus
        self.plant = plant
        self.network = plant.network(network)
        self.tables = compile_node(plant, network, node)
        self.plan = self.tables.plan
        self.identity = self.tables.identity
        self.state = State.OFF
        self.diagnostics = Diagnostics(network, node)
        mac = _LOCAL_MAC_PREFIX + self.identity.to_bytes(4, "little")[:2] + bytes([node])
        self.driver = Driver(bus, mac, node)
        self.interlock = Interlock(self.driver, plant, self.tables, self.diagnostics)
        self._kicked_ns = 0

    def start(self) -> None:
        self.driver.start()
        self.state = State.INITIALISING
        sources = self.tables.sources
        for node in self.network.nodes if self.id == MN else sources:
            self.driver.open_channel(node, source=sources.get(node, 0))
        self.interlock.load()
        self._kick()

    def enter(self, state: State, causes: Irq) -> None:
        """Change the NMT state, and wake from now on for these causes and the engine's."""
        self.driver.write(reg.NMT_STATE, state)
        watch = Irq.WATCH if self.interlock.ps.active else Irq(0)
        self.driver.enable_interrupts(causes | Irq.ENGINE | watch)
        self.state = state

    def serve(self, role: Role) -> None:
        """One turn of the main loop."""
        causes = self.driver.take_interrupts()
        now_ns = self.bus.now_ns()
        kick_period_ns = self.plant.watchdog_ns // _KICKS_PER_WATCHDOG
        if self.has_stalled():
            text = "the application stood still for longer than the watchdog allows"
            self.diagnostics.report("stalled", self.id, text)
            role.stalled()
        routine = now_ns - self._kicked_ns >= kick_period_ns
        ps = self.interlock.ps
        ps_is_due = routine or causes & Irq.WATCH or now_ns >= ps.due_ns
        if ps_is_due and ps.active and self.interlock.loaded:
            ps.evaluate()
        if routine:
            self._kick()
            self._name_twin()
        if routine or causes & Irq.ENGINE:
            self.interlock.check()
        due_ns = min(role.serve(causes, routine), ps.due_ns, self._kicked_ns + kick_period_ns)
        if (timeout_ns := due_ns - self.bus.now_ns()) > 0:
            self.bus.wait(timeout_ns)

    def has_stalled(self) -> bool:
        return self.bus.now_ns() - self._kicked_ns > self.plant.watchdog_ns

    def shut_down(self) -> None:
        self.driver.write(reg.PS_PERMIT, 0)
        self.enter(State.OFF, Irq(0))
        self.driver.enable_interrupts(Irq(0))

    def intruder(self, kind: str) -> str | None:
        """The MAC address of an intruder of this kind, if one was heard since the last call."""
        mask = reg.INTRUDERS.mask(kind)
        if not self.driver.read(reg.INTRUDER) & mask:
            return None
        self.driver.write(reg.INTRUDER, mask)
        return self.driver.read(reg.INTRUDER_MAC).to_bytes(6, "little").hex(":")

    def _name_twin(self) -> None:
        mac = self.intruder("twin")
        self.diagnostics.set("duplicate", self.id, bool(mac), f"{mac} uses this node id too")

    def _kick(self) -> None:
        self._kicked_ns = self.bus.now_ns()
        self.interlock.kick()
