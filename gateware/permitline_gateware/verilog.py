"""The gateware as Verilog."""

from amaranth import Const, Value
from amaranth.back import verilog
from amaranth.lib import wiring

from ._node import Node

__all__ = ["node_verilog"]


def node_verilog() -> str:
    """The whole node as module `permitline_node`; docs/architecture.md describes its ports."""
    return _convert(Node(), "permitline_node")


def _convert(component: wiring.Component, name: str) -> str:
    """A port's name is its path joined with `_`, which is what AXI tools look for."""
    ports = [
        ("_".join(map(str, path)), Value.cast(value), None)
        for path, _, value in component.signature.flatten(component)
        if not isinstance(value, Const)
    ]
    return verilog.convert(component, name=name, ports=ports, emit_src=False)
