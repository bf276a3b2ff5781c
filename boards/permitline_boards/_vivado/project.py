"""The files that Vivado is given."""

from __future__ import annotations

import re
from pathlib import Path

from permitline._fabric.registers import ADDRESS_BITS
from permitline_gateware._standalone.source import part_verilog

from .._board import Board, direction
from .._top.top import MODULE, NODE_MODULE, top_verilog
from .constraints import constraints

ADDRESS_MAP = (
    ("permitline_0", "s_axi", 0x4000_0000, 1 << ADDRESS_BITS),
    ("board_status", "S_AXI", 0x4120_0000, 1 << 16),
    ("phy_ids", "S_AXI", 0x4121_0000, 1 << 16),
    ("axi_intc_0", "s_axi", 0x4180_0000, 1 << 16),
)


def sources(board: Board) -> dict[str, str]:
    """Each file's name and text. They hold no path, so the folder can move to another machine."""
    return {
        f"{NODE_MODULE}.v": part_verilog("node"),
        f"{MODULE}.v": "// Written by `permitline build`.\n" + top_verilog(board),
        "permitline.xdc": constraints(board),
        "board.tcl": board_tcl(board),
        "build.tcl": Path(__file__).with_name("build.tcl").read_text(encoding="utf-8"),
    }


def board_tcl(board: Board) -> str:
    lists: dict[str, list[tuple[object, ...]]] = {
        "board_ports": [(port, direction(port).upper(), board.width(port)) for port in board.pins],
        "address_map": [(cell, bus, hex(at), hex(size)) for cell, bus, at, size in ADDRESS_MAP],
        "ps_settings": [(f"CONFIG.{key}", value) for key, value in board.ps.items()],
    }
    lines = ["# Written by `permitline build`, for build.tcl.", f"set part {_word(board.part)}"]
    for name, rows in lists.items():
        lines += ["", f"set {name} {{}}"]
        lines += [f"lappend {name} {' '.join(map(_word, row))}" for row in rows]
    return "\n".join([*lines, ""])


def _word(value: object) -> str:
    """One Tcl word that means exactly this text."""
    if re.fullmatch(r"[\w.-]+", text := str(value), re.ASCII):
        return text
    return '"' + re.sub(r'[][$"\\{}]', r"\\\g<0>", text) + '"'
