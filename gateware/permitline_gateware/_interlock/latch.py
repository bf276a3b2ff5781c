"""Bypass, latch and reset of the inputs."""

from amaranth import Cat, Module, Mux, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from permitline._fabric import registers
from permitline._fabric.tables import INPUTS

from .._parts import Data, delayed, named
from .._registers import ports
from .settings import MODE_BITS, SETTINGS

_GROUP = 8
_MODE_TO_LEFTOVER = 4
"""Clocks until what a new mode leaves over has been looked at."""


class Latches(wiring.Component):
    """`faults` follows `live` by one clock, unless the input is bypassed.

    A manual input stays faulted until a reset finds it healthy or bypassed. Every fault also stays
    until two PRes have carried it (`sent`), so that one lost frame cannot hide a short one.
    `mode` is the mode whose bypasses `faults` was made with. `leftover` is high from a
    change of mode for as long as `faults` still holds, for those PRes, one that `mode` bypasses.
    """

    REGISTERS = (registers.RESET,)

    def __init__(self) -> None:
        super().__init__(
            {
                "live": In(INPUTS),
                "settings": In(SETTINGS),
                "operator_bypass": In(INPUTS),
                "sent": In(1),
                "faults": Out(INPUTS),
                "mode": Out(MODE_BITS),
                "leftover": Out(1),
                "bypassed": Out(INPUTS),
                "reset_all": Out(1),
                "csr": Out(ports.signature(self.REGISTERS)),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        settings, reset = self.settings, self.csr.reset
        masked = Data(INPUTS)
        m.d.comb += [
            self.bypassed.eq(self.operator_bypass & settings.bypassable),
            self.mode.eq(delayed(m, settings.mode, 2, name="mode")),
        ]
        m.d.sync += masked.eq(self.bypassed | settings.mode_bypass)
        active = self.live & ~masked

        # Decoding a clock ahead keeps the bus's data off a net with 128 loads.
        resetting = delayed(m, reset.strobe, name="resetting")
        which = Data(reset.data.shape())
        with m.If(reset.strobe):
            m.d.sync += which.eq(reset.data)
        clear = Data(INPUTS)
        m.d.sync += [clear.eq(0), self.reset_all.eq(resetting & which.all)]
        with m.If(resetting):
            m.d.sync += clear.eq(Mux(which.all, -1, 1 << which.channel))

        latched = Signal(INPUTS)
        unsent = Signal(INPUTS)
        sent_once = Signal(INPUTS)
        m.d.sync += [
            latched.eq((active | latched & ~clear) & settings.manual),
            unsent.eq(active | unsent),
            self.faults.eq(active | latched | unsent | sent_once),
        ]
        with m.If(self.sent):
            m.d.sync += [unsent.eq(active), sent_once.eq(unsent)]

        changed = Data(_MODE_TO_LEFTOVER)
        groups = Data(INPUTS // _GROUP)
        is_new = settings.mode != delayed(m, settings.mode, name="last_mode")
        m.d.sync += [
            changed.eq(Cat(is_new, changed)),
            self.leftover.eq(changed.any() | self.leftover & groups.any()),
        ]
        with m.If(self.leftover):
            left = named(m, self.faults & ~latched & settings.mode_bypass, "left")
            m.d.sync += groups.eq(
                Cat(left.word_select(n, _GROUP).any() for n in range(len(groups)))
            )
        return m
