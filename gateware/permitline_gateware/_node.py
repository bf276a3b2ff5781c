"""One node: the same gateware for the MN and every CN of any plant."""

from amaranth import Module
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out, connect, flipped

from permitline._fabric import registers
from permitline._fabric.tables import INPUTS, OUTPUTS

from ._dll.link import DataLink
from ._hub import Hub
from ._interlock.engine import Engine
from ._mac.receiver import ERRORS, MacReceiver
from ._mac.transmitter import MacTransmitter
from ._parts import clocked_module, delayed
from ._registers import ports
from ._registers.axi import AXI4_LITE, AxiBridge
from ._registers.counters import Counters
from ._registers.file import RegisterFile
from ._rgmii import PINS, RgmiiPort


class Node(wiring.Component):
    """Two RGMII ports, the interlock pins, and AXI4-Lite with a level interrupt for the ARM.

    Everything but the receive pins is on `clk`, 125 MHz. `rst` is synchronous, for 16 clocks.
    `inputs` and `readback` may change at any time. `permits` is high for permit.
    """

    def __init__(self) -> None:
        super().__init__(
            {
                "clk": In(1),
                "rst": In(1),
                "port0": Out(PINS),
                "port1": Out(PINS),
                "inputs": In(INPUTS),
                "permits": Out(OUTPUTS),
                "readback": In(OUTPUTS),
                "s_axi": In(AXI4_LITE),
                "irq": Out(1),
            }
        )

    def elaborate(self, platform: object) -> Module:
        m = clocked_module(self.clk, self.rst)
        m.submodules.rgmii0 = rgmii0 = RgmiiPort()
        m.submodules.rgmii1 = rgmii1 = RgmiiPort()
        m.submodules.hub = hub = Hub()
        m.submodules.receiver = receiver = MacReceiver()
        m.submodules.transmitter = transmitter = MacTransmitter()
        m.submodules.link = link = DataLink()
        m.submodules.engine = engine = Engine()
        m.submodules.counters = counters = Counters()
        m.submodules.bridge = bridge = AxiBridge()
        m.submodules.file = file = RegisterFile(registers.REGISTERS, registers.WINDOWS)

        csr = file.csr
        connect(m, flipped(self.s_axi), bridge.axi)
        connect(m, bridge.bus, file.bus)
        ports.forward(m, csr, link, engine, counters)
        m.d.comb += csr.id.eq(registers.MAGIC)
        m.d.sync += csr.ticks.eq(csr.ticks + 1)

        connect(m, rgmii0.pins, flipped(self.port0))
        connect(m, rgmii1.pins, flipped(self.port1))
        sides = ((transmitter.o, receiver.i), (rgmii0.o, rgmii0.i), (rgmii1.o, rgmii1.i))
        for number, (source, sink) in enumerate(sides):
            m.d.comb += [hub.i[number].eq(source), sink.eq(hub.o[number])]

        connect(m, receiver.o, link.rx)
        connect(m, link.tx, transmitter.i)
        connect(m, link.heard, engine.heard)
        m.d.comb += [
            link.tx_ready.eq(transmitter.ready),
            link.sending.eq(transmitter.o.valid),
            link.damaged.eq(receiver.stat.as_value().any()),
            link.collision.eq(hub.stat_collision.any()),
            link.ticks.eq(csr.ticks),
            link.ready.eq(engine.ready),
            link.record.eq(engine.record),
            engine.record_taken.eq(link.record_taken),
            engine.operational.eq(link.operational),
            engine.ticks.eq(csr.ticks),
            engine.inputs.eq(self.inputs),
            engine.readback.eq(self.readback),
            self.permits.eq(engine.permits),
        ]

        events, pending = counters.events, csr.irq_pending
        sending = transmitter.o.valid
        m.d.comb += [
            events.rx_frames.eq(receiver.o.good),
            events.tx_frames.eq(sending & ~delayed(m, sending, name="sending")),
            events.rx_gap.eq(rgmii0.stat_gap | rgmii1.stat_gap),
            events.collision_own.eq(hub.stat_collision[0]),
            events.collision_0.eq(hub.stat_collision[1]),
            events.collision_1.eq(hub.stat_collision[2]),
            *(events[f"rx_{name}"].eq(receiver.stat[name]) for name in ERRORS.members),
        ]
        for block in (link, engine):
            for name in block.counted.shape().members:
                m.d.comb += events[name].eq(block.counted[name])
            for name in block.interrupts.shape().members:
                m.d.sync += pending.set[name].eq(block.interrupts[name])
        m.d.sync += self.irq.eq((pending.value.as_value() & csr.irq_enable.as_value()).any())
        return m
