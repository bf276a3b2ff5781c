"""Remembers which of this node's inputs have changed lately, for its records and wide rows."""

from amaranth import Cat, Module, Mux, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out

from permitline._fabric import latency
from permitline._fabric.tables import INPUTS

from .._parts import delayed, ticker
from .ageing import ages, union
from .latch import OWN
from .settings import SETTINGS

_HALF = INPUTS // 2


class Carry(wiring.Component):
    """An input is `unsettled` from the clock of its change until two PRes have carried that.

    So one lost frame cannot hide a state, however short. `sent` is high in the clock in which a
    PRes takes the record. A change shortly before it goes into a third PRes too: TRAVEL's `overlap`
    says how shortly. `settling` is the same for the mode.

    `wide` lasts for one PRes more. By then every other node's records of the same instant have
    come, since each sends once between two PRes of this node. `trailer` has the flags as they are
    sent, first byte lowest, and `turn` follows `sent` by `latency.TURN` clocks.
    """

    def __init__(self) -> None:
        super().__init__(
            {
                "i": In(OWN),
                "settings": In(SETTINGS),
                "loaded": In(1),
                "sent": In(1),
                "unsettled": Out(INPUTS),
                "settling": Out(1),
                "wide": Out(INPUTS),
                "trailer": Out(INPUTS),
                "turn": Out(1),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        travel = self.settings.travel
        changing = Cat(self.i.changing, self.i.new_mode)
        tick = delayed(m, ticker(m, travel.overlap, self.loaded, name="overlap"), name="tick")
        recent = union(ages(m, changing, tick, 2, name="recent"))

        unsent = Signal(len(changing))
        sent_once = Signal(len(changing))
        sent_twice = Signal(INPUTS)
        m.d.sync += unsent.eq(changing | unsent)
        with m.If(self.sent):
            m.d.sync += [
                unsent.eq(changing | recent),
                sent_once.eq(unsent),
                sent_twice.eq(sent_once),
            ]

        flags = self.unsettled & self.settings.flagged
        low, high = flags[:_HALF], flags[_HALF:]
        m.d.comb += [
            Cat(self.unsettled, self.settling).eq(unsent | sent_once),
            self.wide.eq(self.unsettled | sent_twice),
            self.trailer.eq(Mux(travel.long_trailer, Cat(high, low), (low | high) << _HALF)),
            self.turn.eq(delayed(m, self.sent, latency.TURN, name="turn")),
        ]
        return m
