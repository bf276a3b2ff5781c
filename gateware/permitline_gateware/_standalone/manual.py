"""Prints docs/verilog.md."""

import textwrap

from . import parts
from .wrappers import DLL_WINDOWS

_PAGE = """\
<!-- Written by `python -m permitline_gateware._standalone.manual`. Edit that module. -->
# Verilog

`permitline verilog` writes the node, or one part of it, for use in a design of your own.

    permitline verilog --out node.v
    permitline verilog --part mac --out mac.v
    permitline verilog --part hub --ports 4 --out hub.v
    permitline verilog --part dll --out dll.v

Each file is self-contained, has no vendor primitives, and begins with its port table. The names of
its inner modules begin with that of its top module, so different parts can share a design. Top
modules and their ports stay compatible; nothing inside them does. Synthesis must honour registers'
initial values, as it does for an FPGA.

Every port is on `clk` unless its table says otherwise. The GMII-like ports of `mac`, `hub` and
`dll` are too: bring a PHY's receive bytes into that domain first. The wire cannot stall, so there
is no back-pressure. A pulse lasts one clock.

The parts have been simulated with Verilator. They have not met Vivado or hardware, and `make
timing` covers only the whole node. To test a design of your own against a POWERLINK network, see
the [cocotb models](cocotb.md).

**Only the whole node has 100 Mbit/s.** `mac`, `hub` and `dll` run at 1 Gbit/s alone.

## node

{node}

N is 0 and 1. [architecture.md](architecture.md) has the DDR registers' modes and the clock domains,
and [registers.md](registers.md) the register map.

The node starts at 1 Gbit/s, and the bit `slow` of the register LINK chooses 100 Mbit/s. `clk` stays
125 MHz. Wire it the same way for both speeds:

- `tx_clock_rise` and `tx_clock_fall` go to D1 and D2 of one ODDR for each port, in SAME_EDGE mode
  on `clk` like those of the data. Its output is that port's TXC. Do not forward `clk` itself.
- TXC's edges can coincide with the data's at either speed, so delay it by about 2 ns, in the PHY or
  in the FPGA.
- `slow` goes to whatever sets up the PHYs. While it is high both must link at 100 Mbit/s, and
  otherwise at 1 Gbit/s. The node has no MDIO, and does not follow a PHY's speed. With PHYs of a
  fixed speed, leave `slow` open and set LINK to match.
- `portN_rx_clk` is the PHY's RXC: 125 or 25 MHz.

## mac

{mac}

`rx_data` follows `gmii_rxd` by one clock. In the clock after a frame's last byte, either `rx_good`
or exactly one `rx_error_` port pulses. Act on no byte before `rx_good`. Addresses are not filtered.

Raise `tx_valid` only while `tx_ready` is high, and give a byte in every clock until the frame ends.
The preamble starts one clock after the first byte. The MAC pads to 60 bytes, adds the FCS, and
keeps `tx_ready` low until the gap has passed. It does not limit a frame's length.

## hub

{hub}

`--ports` is {fewest} to {most}, by default {default}, and ends the module's name. N counts from 0.

A frame goes to every other port, one clock later and one frame at a time. A frame that starts
during another, or too soon after it, is dropped whole while the first goes on whole. Of frames that
start together, the lowest port's wins.

## dll

{dll}

{registers}

Send a PRes from a template of kind `PRES`. There is no interlock record to put into one of kind
`PRES_RECORD`. To build a node with two ports, join `gmii_` crosswise to one port of a hub, and
`collision` to the OR of the hub's collision ports.
"""
_REGISTERS = (
    "The addresses are those of [registers.md](registers.md). The part has the registers from ID "
    "to SOC_TICKS, the counters, and the memories {windows}. The interlock engine's addresses read "
    "0 and ignore writes, and its interrupts never come. COUNT_RX_GAP and the COUNT_COLLISION and "
    "COUNT_RECORD counters stay 0."
)


def _described(part: parts.Part) -> str:
    ports = (*part.common, *part.repeated)
    return "\n".join(
        [
            f"Module `{part.module}`.",
            part.summary,
            "",
            "| Port | Direction | Bits | Meaning |",
            "|---|---|---|---|",
            *(f"| `{p.name}` | {p.direction} | {p.width} | {p.doc} |" for p in ports),
        ]
    )


def page() -> str:
    windows = ", ".join(window.name for window in DLL_WINDOWS)
    return _PAGE.format(
        **{name: _described(parts.part(name)) for name in parts.NAMES},
        fewest=parts.HUB_PORTS[0],
        most=parts.HUB_PORTS[-1],
        default=parts.DEFAULT_HUB_PORTS,
        registers=textwrap.fill(_REGISTERS.format(windows=windows), 100),
    )


if __name__ == "__main__":
    print(page(), end="")
