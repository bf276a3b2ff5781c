"""Module `permitline_board`: the shell with the node in it, as a block for Vivado."""

from amaranth import Instance, IOPort, Module, Signal, Value
from amaranth.back import verilog
from amaranth.lib import wiring

from permitline._fabric.tables import CLOCK_NS
from permitline_gateware._registers.axi import AXI4_LITE

from .._board import Board, direction
from .shell import NODE, Pace, Shell

MODULE = "permitline_board"
NODE_MODULE = "permitline_node"

_HZ = 1_000_000_000 // CLOCK_NS


def top_verilog(board: Board, pace: Pace | None = None) -> str:
    """It instantiates `permitline_node`, which is a file of its own."""
    m = Module()
    m.submodules.shell = shell = Shell(board, pace or Pace())
    ports: dict[str, Value | IOPort] = {}
    for port in board.pins:
        if direction(port) == "io":
            ports[port] = IOPort(1, name=port)
            i, o, oe = (getattr(shell, f"{port}_{end}") for end in ("i", "o", "oe"))
            m.submodules[f"{port}_buffer"] = Instance(
                "IOBUF", io_IO=ports[port], i_I=o, i_T=~oe, o_O=i
            )
        else:
            ports[port] = getattr(shell, port)
            # A port that nothing drives would be taken for an input.
            if port == "hold_low":
                m.d.comb += shell.hold_low.eq(0)

    connections = [
        ("i" if member.flow == wiring.In else "o", "_".join(path), value)
        for path, member, value in NODE.flatten(shell.node)
    ]
    for name, member in AXI4_LITE.members.items():
        port = f"s_axi_{name}"
        ports[port] = _tagged(port, "interface:aximm", f"s_axi {name.upper()}", width=member.shape)
        connections.append(("i" if member.flow == wiring.Out else "o", port, ports[port]))
    ports["irq"] = _tagged("irq", "signal:interrupt", "irq INTERRUPT", "SENSITIVITY LEVEL_HIGH")
    m.submodules.node = Instance(NODE_MODULE, *connections, ("o", "irq", ports["irq"]))

    # The bus runs on the node's clock. A block design wants a bus's clock to be an input of its
    # block, so it leads `bus_clk` back to `s_axi_aclk`, which nothing in here needs.
    for port, kind, role, parameters in (
        ("bus_clk", "clock", "CLK", f"FREQ_HZ {_HZ}, ASSOCIATED_RESET bus_resetn"),
        ("bus_resetn", "reset", "RST", "POLARITY ACTIVE_LOW"),
        ("s_axi_aclk", "clock", "CLK", "ASSOCIATED_BUSIF s_axi"),
    ):
        ports[port] = _tagged(port, f"signal:{kind}", f"{port} {role}", parameters)
    m.d.comb += [ports["bus_clk"].eq(shell.node.clk), ports["bus_resetn"].eq(~shell.node.rst)]
    ports["status"] = shell.status
    ports |= {f"phy{number}_id": value for number, value in enumerate(shell.phy_ids)}
    named = [(name, value, None) for name, value in ports.items()]
    return verilog.convert(m, name=MODULE, ports=named, emit_src=False)


def _tagged(name: str, kind: str, role: str, parameters: str = "", *, width: int = 1) -> Signal:
    """These attributes tell a block design what a port is."""
    attrs = {"X_INTERFACE_INFO": f"xilinx.com:{kind}:1.0 {role}"}
    if parameters:
        attrs["X_INTERFACE_PARAMETER"] = parameters
    return Signal(width, name=name, attrs=attrs)
