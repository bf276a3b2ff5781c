"""Fails unless the node that the twin runs meets its clock and resource targets."""

import argparse
import json
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path

from permitline_gateware.verilog import node_verilog

from .targets import judge
from .tools import ToolError, ecp5_clocks, xc7_resources

SEED = 3


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="folder for netlists and logs")
    parser.add_argument("--seed", type=int, default=SEED, help="of the placer")
    args = parser.parse_args()

    args.out.mkdir(parents=True, exist_ok=True)
    source = args.out / "node.v"
    source.write_text(node_verilog(), encoding="utf-8")
    print(f"Synthesising, placing and routing; the logs are in {args.out}", file=sys.stderr)
    try:
        with ThreadPoolExecutor(1) as pool:
            counting = pool.submit(xc7_resources, source)
            clocks = ecp5_clocks(source, args.seed)
            resources = counting.result()
    except ToolError as error:
        print(error, file=sys.stderr)
        return 1

    findings = judge(resources, clocks)
    for finding in findings:
        verdict = "met" if finding.met else "MISSED"
        print(f"{finding.name:<34}{finding.result:<26}{finding.target:<20}{verdict}")
    report = {"format": 1, "seed": args.seed, "xc7": asdict(resources), "ecp5_mhz": clocks}
    (args.out / "timing.json").write_text(json.dumps(report, indent=2) + "\n", encoding="utf-8")
    return 0 if all(finding.met for finding in findings) else 1


if __name__ == "__main__":
    sys.exit(main())
