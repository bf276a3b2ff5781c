"""The blocks behind the flat ports of `parts`."""

from amaranth import Module
from amaranth.lib import data, wiring
from amaranth.lib.wiring import In, Out, connect

from permitline._fabric import registers

from .._dll.link import DataLink
from .._hub import Hub
from .._mac.receiver import ERRORS, MacReceiver
from .._mac.transmitter import MacTransmitter
from .._parts import clocked_module, delayed
from .._registers import ports
from .._registers.axi import AxiBridge
from .._registers.counters import Counters
from .._registers.file import RegisterFile
from . import parts

_IN_DLL = (
    *(registers.ID, registers.SCRATCH, registers.IRQ_PENDING, registers.IRQ_ENABLE),
    *(registers.TICKS, *DataLink.REGISTERS, *Counters.REGISTERS),
)
DLL_REGISTERS = [register for register in registers.REGISTERS if register in _IN_DLL]
DLL_WINDOWS = [window for window in registers.WINDOWS if window in _IN_DLL]


class _Wrapper(wiring.Component):
    def __init__(self, part: parts.Part) -> None:
        self._part = part
        flows = {parts.IN: In, parts.OUT: Out}
        super().__init__({port.name: flows[port.direction](port.width) for port in part.ports})

    def _join_gmii(self, m: Module, prefix: str, received: data.View, sent: data.View) -> None:
        m.d.comb += [
            received.data.eq(getattr(self, f"{prefix}_rxd")),
            received.valid.eq(getattr(self, f"{prefix}_rx_dv")),
            received.error.eq(getattr(self, f"{prefix}_rx_er")),
            getattr(self, f"{prefix}_txd").eq(sent.data),
            getattr(self, f"{prefix}_tx_en").eq(sent.valid),
            getattr(self, f"{prefix}_tx_er").eq(sent.error),
        ]

    def _add_mac(self, m: Module) -> tuple[MacReceiver, MacTransmitter]:
        m.submodules.receiver = receiver = MacReceiver()
        m.submodules.transmitter = transmitter = MacTransmitter()
        self._join_gmii(m, "gmii", receiver.i, transmitter.o)
        return receiver, transmitter


class MacWrapper(_Wrapper):
    def elaborate(self, platform: object) -> Module:
        m = clocked_module(self.clk, self.rst)
        receiver, transmitter = self._add_mac(m)
        m.d.comb += [
            self.rx_data.eq(receiver.o.data),
            self.rx_valid.eq(receiver.o.valid),
            self.rx_index.eq(receiver.o.index),
            self.rx_good.eq(receiver.o.good),
            *(getattr(self, f"rx_error_{name}").eq(receiver.stat[name]) for name in ERRORS.members),
            transmitter.i.payload.eq(self.tx_data),
            transmitter.i.valid.eq(self.tx_valid),
            self.tx_ready.eq(transmitter.ready),
        ]
        return m


class HubWrapper(_Wrapper):
    def elaborate(self, platform: object) -> Module:
        m = clocked_module(self.clk, self.rst)
        m.submodules.hub = hub = Hub(self._part.count)
        for n in range(self._part.count):
            self._join_gmii(m, f"port{n}", hub.i[n], hub.o[n])
            m.d.comb += getattr(self, f"port{n}_collision").eq(hub.stat_collision[n])
        return m


class DllWrapper(_Wrapper):
    def elaborate(self, platform: object) -> Module:
        m = clocked_module(self.clk, self.rst)
        receiver, transmitter = self._add_mac(m)
        m.submodules.link = link = DataLink()
        m.submodules.counters = counters = Counters()
        m.submodules.bridge = bridge = AxiBridge()
        m.submodules.file = file = RegisterFile(DLL_REGISTERS, DLL_WINDOWS)

        csr = file.csr
        for (name,), member, inner in bridge.axi.signature.flatten(bridge.axi):
            outer = getattr(self, f"s_axi_{name}")
            m.d.comb += inner.eq(outer) if member.flow is In else outer.eq(inner)
        connect(m, bridge.bus, file.bus)
        ports.forward(m, csr, link, counters)
        m.d.comb += csr.id.eq(registers.MAGIC)
        m.d.sync += csr.ticks.eq(csr.ticks + 1)

        connect(m, receiver.o, link.rx)
        connect(m, link.tx, transmitter.i)
        events, pending, sending = counters.events, csr.irq_pending, transmitter.o.valid
        m.d.comb += [
            link.tx_ready.eq(transmitter.ready),
            link.sending.eq(sending),
            link.damaged.eq(receiver.stat.as_value().any()),
            link.collision.eq(self.collision),
            link.ticks.eq(csr.ticks),
            link.ready.eq(self.data_ready),
            self.operational.eq(link.operational),
            events.rx_frames.eq(receiver.o.good),
            events.tx_frames.eq(sending & ~delayed(m, sending, name="sending")),
            *(events[f"rx_{name}"].eq(receiver.stat[name]) for name in ERRORS.members),
            *(events[name].eq(link.counted[name]) for name in link.counted.shape().members),
        ]
        for name in link.interrupts.shape().members:
            m.d.sync += pending.set[name].eq(link.interrupts[name])
        m.d.sync += self.irq.eq((pending.value.as_value() & csr.irq_enable.as_value()).any())
        return m
