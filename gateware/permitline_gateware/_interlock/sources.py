"""Decides which records of other nodes to believe, and when a node is lost."""

from amaranth import Cat, Module, Mux
from amaranth.lib import data, wiring
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out

from permitline._fabric.tables import INPUTS, MODES, SOURCES
from permitline._powerlink.wire import LEFTOVER_BIT

from .._dll.process import HEARD
from .._parts import Data, delayed, read_registered, ticker
from .ageing import freshness
from .settings import MODE_BITS

STATE = data.StructLayout({"faults": INPUTS, "mode": MODE_BITS, "leftover": 1})
ACCEPTED = wiring.Signature({"valid": Out(1), "slot": Out(range(SOURCES)), "state": Out(STATE)})
"""`slot` and `state` stay still for at least 60 clocks after `valid`."""

_OTHERS = (1 << SOURCES) - 2


class Sources(wiring.Component):
    """`o.valid` follows `i.good` by one clock, for a record that can be believed.

    It must have this network's identity, and a sequence number 1 or 2 past the last one accepted:
    a fault is carried by two records, so a gap of one hides nothing. Any other leaves the source
    to fall `silent`; from then on a record has only to follow the one heard before it.

    `lost` latches `silent` until a `reset` that finds the source heard again. `known` says that a
    source's last record still counts; a `reset` while it is silent ends that. Slot 0 is this node.
    """

    def __init__(self) -> None:
        super().__init__(
            {
                "i": In(HEARD),
                "identity": In(32),
                "age_period": In(32),
                "loaded": In(1),
                "reset": In(1),
                "o": Out(ACCEPTED),
                "silent": Out(SOURCES, init=_OTHERS),
                "lost": Out(SOURCES, init=_OTHERS),
                "known": Out(SOURCES),
                "tick": Out(1),
                "stat_identity": Out(1),
                "stat_sequence": Out(1),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        i, o = self.i, self.o
        m.submodules.sequences = sequences = Memory(shape=len(i.sequence), depth=SOURCES, init=[])
        previous = read_registered(m, sequences.read_port(), i.slot, i.arriving)
        step = Data(len(i.sequence))
        in_sequence, ours, was_silent = Data(), Data(), Data()
        with m.If(i.arriving):
            m.d.sync += [
                step.eq(i.sequence - previous),
                in_sequence.eq(step.matches(1, 2)),
                ours.eq((i.identity == self.identity) & (i.mode[:LEFTOVER_BIT] < MODES)),
                was_silent.eq(self.silent.bit_select(i.slot, 1)),
            ]

        remember = sequences.write_port()
        m.d.comb += [remember.addr.eq(i.slot), remember.data.eq(i.sequence)]
        m.d.sync += [
            remember.en.eq(i.good & ours & (in_sequence | was_silent)),
            o.valid.eq(i.good & ours & in_sequence),
            self.stat_identity.eq(i.good & ~ours),
            self.stat_sequence.eq(i.good & ours & ~in_sequence & ~was_silent),
        ]
        slot, state = Data(len(o.slot)), Data(STATE)
        m.d.comb += [o.slot.eq(slot), o.state.eq(state)]
        with m.If(i.good):
            heard_state = Cat(i.faults, i.mode[:MODE_BITS], i.mode[LEFTOVER_BIT])
            m.d.sync += [slot.eq(i.slot), state.eq(heard_state)]

        heard = Data(SOURCES)
        m.d.sync += heard.eq(Mux(o.valid, 1 << slot, 0))
        # Unconfigured, it ticks in every clock, so nothing stays fresh.
        tick = delayed(m, ticker(m, self.age_period, self.loaded, name="age"), name="tick")
        m.d.comb += self.tick.eq(tick)
        fresh, just_heard = freshness(m, heard, tick)

        reset = delayed(m, self.reset, name="reset")
        m.d.sync += [
            self.silent.eq(~fresh & _OTHERS),
            self.lost.eq(self.silent | Mux(reset, 0, self.lost)),
            # `silent` falls two clocks after `heard`, and a reset in between must not undo it.
            self.known.eq(just_heard | self.known & ~Mux(reset, self.silent, 0)),
        ]
        return m
