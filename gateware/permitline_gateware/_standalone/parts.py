"""Each part's ports. The wrappers, the files' headers and the manual derive from them.

Users' designs name these ports, so none may be renamed, removed or changed in meaning.
"""

from dataclasses import dataclass, replace

from permitline._fabric.registers import ADDRESS_BITS
from permitline._fabric.tables import INPUTS, OUTPUTS

NAMES = ("node", "mac", "hub", "dll")
HUB_PORTS = range(2, 17)
DEFAULT_HUB_PORTS = 3
IN, OUT = "in", "out"


@dataclass(frozen=True)
class Port:
    name: str
    direction: str
    width: int
    doc: str


@dataclass(frozen=True)
class Part:
    module: str
    summary: str
    common: tuple[Port, ...]
    repeated: tuple[Port, ...] = ()
    """What each of `count` network ports has, with `portN` in its name."""
    count: int = 0

    @property
    def ports(self) -> tuple[Port, ...]:
        numbered = (
            replace(port, name=port.name.replace("portN", f"port{number}"))
            for number in range(self.count)
            for port in self.repeated
        )
        return (*self.common, *numbered)


_CLOCK = (
    Port("clk", IN, 1, "125 MHz"),
    Port("rst", IN, 1, "Synchronous reset; high for 16 clocks or more"),
)


def _gmii(prefix: str) -> tuple[Port, ...]:
    return (
        Port(f"{prefix}_rxd", IN, 8, "A byte from the wire, on clk; preamble and FCS included"),
        Port(f"{prefix}_rx_dv", IN, 1, "High for the whole of a received frame"),
        Port(f"{prefix}_rx_er", IN, 1, "The PHY signals an error in this byte"),
        Port(f"{prefix}_txd", OUT, 8, "A byte for the wire; preamble and FCS included"),
        Port(f"{prefix}_tx_en", OUT, 1, "High for the whole of a sent frame"),
        Port(f"{prefix}_tx_er", OUT, 1, "Marks this byte as an error; only a hub raises it"),
    )


_HOST = (
    Port("s_axi_awaddr", IN, ADDRESS_BITS, "AXI4-Lite: write address, in bytes"),
    Port("s_axi_awvalid", IN, 1, "Write address valid"),
    Port("s_axi_awready", OUT, 1, "Write address taken"),
    Port("s_axi_wdata", IN, 32, "Write data"),
    Port("s_axi_wstrb", IN, 4, "Must be all ones; any other write changes nothing"),
    Port("s_axi_wvalid", IN, 1, "Write data valid"),
    Port("s_axi_wready", OUT, 1, "Write data taken"),
    Port("s_axi_bresp", OUT, 2, "OKAY, or SLVERR for less than a whole word"),
    Port("s_axi_bvalid", OUT, 1, "Write response valid"),
    Port("s_axi_bready", IN, 1, "Write response taken"),
    Port("s_axi_araddr", IN, ADDRESS_BITS, "Read address, in bytes"),
    Port("s_axi_arvalid", IN, 1, "Read address valid"),
    Port("s_axi_arready", OUT, 1, "Read address taken"),
    Port("s_axi_rdata", OUT, 32, "Read data; 0 from an address that nothing has"),
    Port("s_axi_rresp", OUT, 2, "OKAY"),
    Port("s_axi_rvalid", OUT, 1, "Read data valid"),
    Port("s_axi_rready", IN, 1, "Read data taken"),
    Port("irq", OUT, 1, "High while an enabled interrupt is pending"),
)

NODE = Part(
    "permitline_node",
    "The whole node: two RGMII ports, hub, MAC, data link layer and interlock engine.",
    (
        *_CLOCK,
        Port("slow", OUT, 1, "LINK has chosen 100 Mbit/s; set the PHYs up to match"),
        Port("tx_clock_rise", OUT, 1, "To the ODDR that makes TXC: 125 MHz, or 25 MHz if slow"),
        Port("tx_clock_fall", OUT, 1, "The same for the falling edge, in the same clock"),
        Port("inputs", IN, INPUTS, "Pin levels, asynchronous"),
        Port("permits", OUT, OUTPUTS, "High permits; keeps its level if clk stops"),
        Port("readback", IN, OUTPUTS, "The outputs as sensed outside, asynchronous"),
        *_HOST,
    ),
    (
        Port("portN_rx_clk", IN, 1, "The PHY's receive clock"),
        Port("portN_rx_rise", IN, 5, "From an IDDR, rising edge: data in bits 3:0, CTL in bit 4"),
        Port("portN_rx_fall", IN, 5, "The same for the falling edge, in the same clock"),
        Port("portN_tx_rise", OUT, 5, "To an ODDR on clk, rising edge; the same bits"),
        Port("portN_tx_fall", OUT, 5, "The same for the falling edge, in the same clock"),
    ),
    count=2,
)

MAC = Part(
    "permitline_mac",
    "A gigabit Ethernet receiver and transmitter, a byte a clock.",
    (
        *_CLOCK,
        *_gmii("gmii"),
        Port("rx_data", OUT, 8, "A received byte, from the destination address to the FCS"),
        Port("rx_valid", OUT, 1, "rx_data holds a byte"),
        Port("rx_index", OUT, 11, "The byte's number, from 0; stays at the last one's"),
        Port("rx_good", OUT, 1, "Pulse: the frame that just ended is sound"),
        Port("rx_error_fcs", OUT, 1, "Pulse: its FCS is wrong"),
        Port("rx_error_runt", OUT, 1, "Pulse: it is under 64 bytes"),
        Port("rx_error_oversize", OUT, 1, "Pulse: it is over 1518 bytes; the rest was cut off"),
        Port("rx_error_symbol", OUT, 1, "Pulse: gmii_rx_er was high in it"),
        Port("rx_error_preamble", OUT, 1, "Pulse: a carrier had no proper start of frame"),
        Port("tx_data", IN, 8, "A byte to send, without preamble, padding and FCS"),
        Port("tx_valid", IN, 1, "High without a break for the whole of a frame"),
        Port("tx_ready", OUT, 1, "A frame may start; it does not acknowledge bytes"),
    ),
)

DLL = Part(
    "permitline_dll",
    "The MAC and the POWERLINK data link layer, as MN or CN, without the interlock engine.",
    (
        *_CLOCK,
        *_gmii("gmii"),
        Port("collision", IN, 1, "Pulse: a collision, for THRESHOLDS; 0 without a hub"),
        Port("data_ready", IN, 1, "The process data is valid; sent as the RD flag"),
        Port("operational", OUT, 1, "NMT_STATE is OPERATIONAL and DLL_FAULT is 0"),
        *_HOST,
    ),
)


def hub(count: int = DEFAULT_HUB_PORTS) -> Part:
    if count not in HUB_PORTS:
        raise ValueError(f"a hub has {HUB_PORTS[0]} to {HUB_PORTS[-1]} ports, not {count}")
    dropped = Port("portN_collision", OUT, 1, "Pulse: a frame from this port is being dropped")
    summary = "A cut-through repeater, a byte a clock."
    return Part(f"permitline_hub{count}", summary, _CLOCK, (*_gmii("portN"), dropped), count)


def part(name: str, hub_ports: int = DEFAULT_HUB_PORTS) -> Part:
    return hub(hub_ports) if name == "hub" else {"node": NODE, "mac": MAC, "dll": DLL}[name]
