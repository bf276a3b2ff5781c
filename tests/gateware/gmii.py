"""Drives and watches a `GMII` port of a block, a byte a clock."""

from dataclasses import dataclass, field

import cocotb

from permitline_sim._cocotb import clocking
from permitline_sim._cocotb.clocking import edge, now

VALID, ERROR = 0x100, 0x200


async def start(dut):
    for name in ("hub_i_0", "hub_i_1", "hub_i_2", "receiver_i", "rgmii_i", "transmitter_i_valid"):
        dut[name].value = 0
    dut.rgmii_pins_rx_rise.value = dut.rgmii_pins_rx_fall.value = 0
    await clocking.start(dut.clk)
    await clocking.reset(dut)
    await clocking.clocks(2)


async def drive(port, symbols, errors=(), gap=12):
    """Returns the edge at which the first byte appeared."""
    began = now()
    for index, byte in enumerate(symbols):
        port.value = byte | VALID | ERROR * (index in errors)
        await edge()
    port.value = 0
    await clocking.clocks(gap)
    return began


@dataclass
class Carrier:
    start: int
    symbols: bytearray = field(default_factory=bytearray)
    errors: list = field(default_factory=list)

    @property
    def end(self):
        return self.start + len(self.symbols)


def watch(port):
    """A list that grows by each carrier as it starts."""
    carriers = []

    async def follow():
        carrier = None
        while True:
            await edge()
            word = int(port.value)
            if not word & VALID:
                carrier = None
                continue
            if carrier is None:
                carriers.append(carrier := Carrier(now() - 1))
            if word & ERROR:
                carrier.errors.append(len(carrier.symbols))
            carrier.symbols.append(word & 0xFF)

    cocotb.start_soon(follow())
    return carriers
