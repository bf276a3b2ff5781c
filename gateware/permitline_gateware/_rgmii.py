"""RGMII 2.0 at 1 Gbit/s and 100 Mbit/s, on the fabric's side of the DDR registers.

A clock's two halves arrive as `rise` and `fall`: a data nibble in bits 3..0, CTL in bit 4.
"""

from amaranth import C, Cat, ClockDomain, Module, Mux, Signal
from amaranth.lib import cdc, wiring
from amaranth.lib.memory import Memory
from amaranth.lib.wiring import In, Out

from ._mac.receiver import PREAMBLE
from ._parts import GMII, PACE, Data, delayed

PINS = wiring.Signature(
    {"rx_clk": In(1), "rx_rise": In(5), "rx_fall": In(5), "tx_rise": Out(5), "tx_fall": Out(5)}
)

MIN_GAP = 6
"""Half of the gap that is sent: each hub may take a byte time from it."""
JABBER_BYTES = 2048
_RING_DEPTH = 8
_SLOW_MARGIN = 3
"""Clocks that 200 ppm slip in the longest frame at 100 Mbit/s."""


class RgmiiPort(wiring.Component):
    """One port, with the elastic buffer that brings its frames into the node's clock domain.

    Each frame is written to a ring from position 0, and read from there once the news of its start
    has crossed the domains. The reader thus trails by 2 to 3 bytes, far more than the 0.4 byte
    that 200 ppm slip in the longest frame, and the gap between frames absorbs the difference.

    `o` follows the receive pins by 2 to 3 clocks; the transmit pins follow `i` at once. A carrier
    is cut off after `JABBER_BYTES`, also when the receive clock stops. A frame that follows
    another by less than `MIN_GAP` is dropped, and `stat_gap` pulses.

    With `pace.slow` the ring holds nibbles, `MIN_GAP` counts them, and `o` follows by 6 to 11
    clocks, in step with `pace`.
    """

    def __init__(self) -> None:
        super().__init__(
            {"pins": Out(PINS), "pace": In(PACE), "i": In(GMII), "o": Out(GMII), "stat_gap": Out(1)}
        )

    def elaborate(self, platform: object) -> Module:
        m = Module()
        pins, pace, i = self.pins, self.pace, self.i
        first = Mux(pace.slow, i.data[4:], i.data[:4])
        m.d.comb += [
            pins.tx_rise.eq(Cat(first, i.valid ^ i.error & pace.late)),
            pins.tx_fall.eq(Cat(i.data[4:], i.valid ^ i.error & ~pace.early)),
        ]

        # The PHY's clock may be absent during reset, so this domain rights itself in every gap.
        m.domains.rx = rx = ClockDomain(reset_less=True, local=True)
        m.d.comb += rx.clk.eq(pins.rx_clk)
        m.submodules.ring = ring = Memory(shape=GMII, depth=_RING_DEPTH, init=[])
        write = ring.write_port(domain="rx")
        read = ring.read_port(domain="comb")

        valid = pins.rx_rise[4]
        quiet = Signal(MIN_GAP)
        writing = Signal()
        started = Signal()
        refused = Signal()
        start = valid & quiet.all()
        m.d.comb += [
            write.data.data.eq(Cat(pins.rx_rise[:4], pins.rx_fall[:4])),
            write.data.valid.eq(valid),
            write.data.error.eq(valid & ~pins.rx_fall[4]),
            write.en.eq(start | writing),
        ]
        m.d.rx += [
            quiet.eq(Cat(~valid, quiet)),
            writing.eq(start | writing & valid),
            started.eq(started ^ start),
            refused.eq(refused ^ (valid & quiet[0] & ~quiet.all())),
            write.addr.eq(0),
        ]
        with m.If(start | writing & valid):
            m.d.rx += write.addr.eq(write.addr + 1)

        toggles = Data(2)
        m.submodules.toggles = cdc.FFSynchronizer(Cat(started, refused), toggles)
        begun, dropped = toggles ^ delayed(m, toggles, name="toggles")
        m.d.sync += self.stat_gap.eq(dropped)

        pending = Signal()
        m.d.sync += pending.eq(
            pace.slow & (delayed(m, begun, _SLOW_MARGIN, name="begun") | pending & pace.rest)
        )
        count = Signal(range(2 * JABBER_BYTES + 1))
        jabber = count[-1] | count[-2] & ~pace.slow
        m.d.comb += read.addr.eq(count)
        with m.If(pace.rest):
            pass
        with m.Elif((begun & ~pace.slow | pending | self.o.valid) & read.data.valid & ~jabber):
            m.d.sync += [self.o.eq(read.data), count.eq(count + 1)]
            with m.If(pace.slow):
                before = Mux(self.o.valid, self.o.data[4:], C(PREAMBLE & 15, 4))
                m.d.sync += self.o.data.eq(Cat(before, read.data.data[:4]))
        with m.Else():
            m.d.sync += [self.o.eq(0), count.eq(0)]
        return m
