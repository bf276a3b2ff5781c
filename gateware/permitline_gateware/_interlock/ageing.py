"""How long ago each of several senders was last heard."""

from itertools import pairwise

from amaranth import Module, Mux, Signal, Value

from permitline._fabric.tables import LOSS_TICKS


def freshness(m: Module, heard: Value, tick: Value) -> tuple[Value, Signal]:
    """Those `heard` since `LOSS_TICKS` ticks ago, and those heard since the last; a clock later."""
    ages = [Signal(len(heard), name=f"age_{age}") for age in range(LOSS_TICKS)]
    m.d.sync += ages[0].eq(Mux(tick, 0, ages[0]) | heard)
    fresh = ages[0]
    for younger, older in pairwise(ages):
        fresh |= older
        with m.If(tick):
            m.d.sync += older.eq(younger)
    return fresh, ages[0]
