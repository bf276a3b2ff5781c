"""The text of a part's file."""

import re
from importlib import metadata

from .. import verilog
from . import parts
from .wrappers import DllWrapper, HubWrapper, MacWrapper

_WRAPPERS = {"mac": MacWrapper, "hub": HubWrapper, "dll": DllWrapper}
# With this attribute, Yosys would take the part for the top of the user's design.
_TOP = re.compile(r"^\(\* top = +1 +\*\)\n", re.MULTILINE)


def part_verilog(name: str, hub_ports: int = parts.DEFAULT_HUB_PORTS) -> str:
    part = parts.part(name, hub_ports)
    if name == "node":
        body = verilog.node_verilog()
    else:
        body = verilog._convert(_WRAPPERS[name](part), part.module)
    return _header(part) + _TOP.sub("", body)


def _header(part: parts.Part) -> str:
    width = max(len(port.name) for port in part.ports)
    lines = [
        "SPDX-License-Identifier: BSD-3-Clause",
        f"Written by `permitline verilog`, Permitline {metadata.version('permitline')}.",
        "",
        f"Module {part.module}",
        part.summary,
        "Permitline's docs/verilog.md describes its behaviour.",
        "",
        f"{'port':<{width}}  dir  bits  meaning",
        *(f"{p.name:<{width}}  {p.direction:<3}  {p.width:>4}  {p.doc}" for p in part.ports),
    ]
    return "".join(f"// {line}".rstrip() + "\n" for line in lines) + "\n"
