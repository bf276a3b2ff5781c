"""Write the node, or its MAC, hub or data link layer alone, as Verilog.

The file is self-contained, and begins with a table of its ports.
"""

import argparse
from pathlib import Path

from permitline._text import printable
from permitline.errors import InputError

from .._standalone import parts


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--part", choices=parts.NAMES, default="node", help="default: node")
    parser.add_argument(
        "--ports", metavar="N", type=int, help=f"of the hub; default: {parts.DEFAULT_HUB_PORTS}"
    )
    parser.add_argument("--out", metavar="FILE", type=Path, required=True, help="the file to write")


def run(args: argparse.Namespace) -> int:
    if args.ports is not None and args.part != "hub":
        raise InputError("--ports goes only with --part hub")
    hub_ports = parts.DEFAULT_HUB_PORTS if args.ports is None else args.ports
    try:
        part = parts.part(args.part, hub_ports)
    except ValueError as error:
        raise InputError(str(error)) from None
    if args.out.is_dir():
        raise InputError("this is a folder; --out takes the name of a file", args.out)
    args.out.parent.mkdir(parents=True, exist_ok=True)

    # `permitline --help` imports every command, and should not wait for Amaranth.
    from .._standalone.source import part_verilog

    args.out.write_text(part_verilog(args.part, hub_ports), encoding="utf-8")
    print(f"Wrote module {part.module} to {printable(str(args.out))}")
    return 0
