"""The output pins: quick to inhibit, slow to permit."""

from amaranth import Cat, Module, Mux, Signal
from amaranth.lib import cdc, wiring
from amaranth.lib.wiring import In, Out

from permitline._fabric.latency import RELEASE_PASSES
from permitline._fabric.tables import OUTPUTS

from .._parts import Data, ticker
from .lane import VERDICT


class Permits(wiring.Component):
    """A pin falls one clock after a lane inhibits it or `allowed` no longer has it.

    It rises only at the end of an epoch in which nothing inhibited or held it. An epoch lasts
    until each lane has ended `RELEASE_PASSES` passes. One lane's last verdict on a state and the
    other's first on the next lie up to three passes and 4 clocks apart, and an epoch spans at least
    four, so a fault that moves from one lane's rules to the other's leaves no gap. A lane that
    stops ends no epoch, and releases nothing. `inhibited` is what the rules say, for the ARM.
    """

    def __init__(self, lanes: int = 2) -> None:
        super().__init__(
            {
                "lanes": In(VERDICT).array(lanes),
                "allowed": In(OUTPUTS),
                "pins": Out(OUTPUTS),
                "inhibited": Out(OUTPUTS),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        epoch = Signal()
        inhibit, hold, complete = 0, 0, []
        for number, lane in enumerate(self.lanes):
            passes = Signal(RELEASE_PASSES, name=f"passes_{number}")
            with m.If(epoch):
                m.d.sync += passes.eq(0)
            with m.Elif(lane.passed):
                m.d.sync += passes.eq(Cat(1, passes))
            complete.append(passes[-1])
            inhibit |= lane.inhibit
            hold |= lane.hold
        m.d.sync += epoch.eq(Cat(complete).all() & ~epoch)

        may = self.allowed & ~inhibit
        clean = Signal(OUTPUTS)
        tripped = Signal(OUTPUTS)
        m.d.sync += [
            clean.eq(Mux(epoch, -1, clean) & may & ~hold),
            self.pins.eq((self.pins | Mux(epoch, clean, 0)) & may),
            tripped.eq(Mux(epoch, 0, tripped) | inhibit),
            self.inhibited.eq(Mux(epoch, tripped, self.inhibited) | inhibit),
        ]
        return m


class Readback(wiring.Component):
    """Latches each `checked` output whose `sensed` pin never matched `driven` in a whole period.

    A `reset` clears those that matched in the last period.
    """

    def __init__(self) -> None:
        super().__init__(
            {
                "driven": In(OUTPUTS),
                "sensed": In(OUTPUTS),
                "checked": In(OUTPUTS),
                "period": In(32),
                "loaded": In(1),
                "reset": In(1),
                "discrepancy": Out(OUTPUTS),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        sensed = Data(OUTPUTS)
        m.submodules.synchronizer = cdc.FFSynchronizer(self.sensed, sensed)
        tick = Signal()
        m.d.sync += tick.eq(ticker(m, self.period, self.loaded, name="period_left") & self.loaded)

        differs = (sensed ^ self.driven) & Mux(self.loaded, self.checked, 0)
        always_differed = Signal(OUTPUTS)
        stuck = Signal(OUTPUTS)
        m.d.sync += [
            always_differed.eq(Mux(tick, -1, always_differed) & differs),
            self.discrepancy.eq(stuck | Mux(self.reset, 0, self.discrepancy)),
        ]
        with m.If(tick):
            m.d.sync += stuck.eq(always_differed)
        return m
