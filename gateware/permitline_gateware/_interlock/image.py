"""Gives a lane the sources' faults as they all stood when its pass began.

Without a snapshot, a pass could read one input before a change and another after it, and so see a
state that never was.
"""

from amaranth import Cat, Module, Mux, Signal
from amaranth.lib import data, wiring
from amaranth.lib.wiring import In, Out

from permitline._fabric.tables import INPUTS, SOURCES

from .._parts import Data, block_ram, delayed, read_registered
from .settings import MODE_BITS
from .sources import ACCEPTED, STATE

VIEW = wiring.Signature(
    {
        "snapshot": Out(1),
        "source": Out(range(SOURCES)),
        "faults": In(INPUTS),
        "lost": In(1),
        "in_step": In(1),
        "mode": In(MODE_BITS),
    }
)
"""`snapshot` pulses one clock before a pass's first `source`; the answer takes `LATENCY` clocks.

`mode` is this node's, and `in_step` says that the source's faults are all of that mode, or that it
is silent, and so will not catch up.
"""

_PARITY_GROUP = 16


class LocalImage(wiring.Component):
    """This node's inputs alone. Any other source reads as lost."""

    LATENCY = 0

    def __init__(self) -> None:
        super().__init__({"own": In(STATE), "view": In(VIEW)})

    def elaborate(self, platform: object) -> Module:
        m = Module()
        view = self.view
        taken = Data(STATE)
        with m.If(view.snapshot):
            m.d.sync += taken.eq(self.own)
        m.d.comb += [
            view.faults.eq(taken.faults),
            view.mode.eq(taken.mode),
            view.lost.eq(view.source.any()),
            view.in_step.eq(~taken.leftover),
        ]
        return m


class NetworkImage(wiring.Component):
    """Every source has two words of block RAM: the one in the snapshot, and one to write.

    A record on `i` is in each snapshot from 4 clocks after `i.valid`. A source that is not `known`
    reads as having no fault. `unsound` pulses if a word that is read has the wrong parity.
    """

    LATENCY = 4

    def __init__(self) -> None:
        super().__init__(
            {
                "own": In(STATE),
                "i": In(ACCEPTED),
                "lost": In(SOURCES),
                "silent": In(SOURCES),
                "known": In(SOURCES),
                "view": In(VIEW),
                "unsound": Out(1),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        i, view = self.i, self.view
        entry = data.StructLayout({"state": STATE, "parity": 1})
        m.submodules.words = memory = block_ram(entry, 2 * SOURCES)
        newest = Signal(SOURCES)
        viewed = Signal(SOURCES)
        known = Signal(SOURCES)
        with m.If(view.snapshot):
            m.d.sync += [viewed.eq(newest), known.eq(self.known)]

        # If a snapshot falls between the choice of a word and the write, the write still comes
        # before that pass's first read.
        write = memory.write_port()
        chosen = Data(SOURCES)
        spare = Data()
        parity = Data()
        choose = delayed(m, i.valid, name="choose")
        shares = _parity_shares(m, i.state.as_value(), i.valid)
        m.d.sync += write.en.eq(choose)
        with m.If(choose):
            m.d.sync += [
                chosen.eq(1 << i.slot),
                spare.eq(~viewed.bit_select(i.slot, 1)),
                parity.eq(shares.xor()),
            ]
        m.d.comb += [write.addr.eq(Cat(spare, i.slot)), write.data.eq(Cat(i.state, parity))]
        with m.If(write.en):
            m.d.sync += newest.eq(Mux(spare, newest | chosen, newest & ~chosen))

        address = Data(len(write.addr))
        m.d.sync += address.eq(Cat(viewed.bit_select(view.source, 1), view.source))
        word = read_registered(m, memory.read_port(), address)
        remote = delayed(m, known.bit_select(view.source, 1), 3, name="remote")
        local = delayed(m, view.source == 0, 3, name="local")
        taken = Data(STATE)
        with m.If(delayed(m, view.snapshot, 3, name="snapshot")):
            m.d.sync += taken.eq(self.own)

        silent = delayed(m, self.silent.bit_select(view.source, 1), 3, name="silent")
        agrees = remote & (word.state.mode == taken.mode) & ~word.state.leftover
        faults = Data(INPUTS)
        m.d.comb += [
            view.faults.eq(faults),
            view.mode.eq(delayed(m, taken.mode, name="mode")),
            view.lost.eq(delayed(m, self.lost.bit_select(view.source, 1), 4, name="lost")),
        ]
        m.d.sync += [
            faults.eq(Mux(local, taken.faults, Mux(remote, word.state.faults, 0))),
            view.in_step.eq(Mux(local, ~taken.leftover, silent | agrees)),
        ]
        shares = _parity_shares(m, word.as_value(), 1)
        m.d.sync += self.unsound.eq(delayed(m, remote, name="checked") & shares.xor())
        return m


def _parity_shares(m: Module, value: Signal, enable: Signal | int) -> Signal:
    """A narrower value with the same parity, one clock later."""
    shares = Data(_PARITY_GROUP)
    folded = 0
    for start in range(0, len(value), _PARITY_GROUP):
        folded ^= value[start : start + _PARITY_GROUP]
    with m.If(enable):
        m.d.sync += shares.eq(folded)
    return shares
