"""Remembers the sources' faults for the rules that the ARM evaluates."""

from amaranth import Cat, Module, Mux, Signal
from amaranth.lib import data, wiring
from amaranth.lib.wiring import In, Out

from permitline._fabric import registers
from permitline._fabric.tables import INPUTS, SOURCES

from .._parts import Data, block_ram, delayed, read_registered
from .._registers import ports
from .sources import ACCEPTED

_ENTRY = data.StructLayout({"faults": INPUTS, "unsettled": INPUTS, "shown": 1})
_JOBS = data.StructLayout({"remote": 1, "own": 1, "take": 1})
_STEPS = 6
_GROUP = 8


class Watch(wiring.Component):
    """Keeps each source's last faults, and which inputs were unsettled since the ARM last asked.

    So a state that comes and goes between two looks of the ARM is not missed. A look leaves the
    entry as it is, and the next record starts it afresh. One job runs at a time and takes 7 clocks;
    `changed` pulses after one that changed what a look would show.
    """

    REGISTERS = (registers.WATCH, registers.WATCH_FAULTS, registers.WATCH_UNSETTLED)

    def __init__(self) -> None:
        super().__init__(
            {
                "i": In(ACCEPTED),
                "own_faults": In(INPUTS),
                "own_unsettled": In(INPUTS),
                "sent": In(1),
                "busy": Out(1),
                "changed": Out(1),
                "csr": Out(ports.signature(self.REGISTERS)),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        csr = self.csr
        m.submodules.entries = entries = block_ram(_ENTRY, SOURCES)
        waiting = Signal(_JOBS)
        job = Data(_JOBS)
        slot = Data(range(SOURCES))
        asked = Data(range(SOURCES))
        step = Signal(_STEPS)
        working = Signal()

        begin = ~working & waiting.as_value().any()
        m.d.sync += [step.eq(Cat(begin, step)), working.eq(begin | working & ~step[-1])]
        with m.If(begin):
            m.d.sync += job.eq(0)
            with m.If(waiting.remote):
                m.d.sync += [job.remote.eq(1), waiting.remote.eq(0), slot.eq(self.i.slot)]
            with m.Elif(waiting.own):
                m.d.sync += [job.own.eq(1), waiting.own.eq(0), slot.eq(0)]
            with m.Else():
                m.d.sync += [job.take.eq(1), waiting.take.eq(0), slot.eq(asked)]
        with m.If(self.i.valid):
            m.d.sync += waiting.remote.eq(1)
        with m.If(self.sent):
            m.d.sync += waiting.own.eq(1)
        with m.If(csr.watch.strobe):
            m.d.sync += [waiting.take.eq(1), asked.eq(csr.watch.data)]
        m.d.comb += self.busy.eq(waiting.take | working & job.take)

        old = read_registered(m, entries.read_port(), slot, step[0])
        new = Data(_ENTRY)
        with m.If(step[2]):
            faults = Mux(job.own, self.own_faults, self.i.state.faults)
            unsettled = Mux(job.own, self.own_unsettled, self.i.state.unsettled)
            unsettled |= faults ^ old.faults | Mux(old.shown, 0, old.unsettled)
            m.d.sync += new.eq(
                Mux(job.take, Cat(old.faults, old.unsettled, 1), Cat(faults, unsettled))
            )
        write = entries.write_port()
        m.d.comb += [write.addr.eq(slot), write.data.eq(new), write.en.eq(step[3])]

        taken = Data(_ENTRY)
        m.d.comb += [csr.watch_faults.eq(taken.faults), csr.watch_unsettled.eq(taken.unsettled)]
        with m.If(delayed(m, step[2] & job.take, name="taking")):
            m.d.sync += taken.eq(old)

        differences = Data(INPUTS // _GROUP)
        with m.If(step[3]):
            changes = old.faults ^ new.faults | old.unsettled ^ new.unsettled
            m.d.sync += differences.eq(
                Cat(changes.word_select(n, _GROUP).any() for n in range(len(differences)))
            )
        m.d.sync += self.changed.eq(step[4] & differences.any())
        return m
