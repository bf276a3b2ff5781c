"""The twin's cost against the number of nodes. Exits 1 if a node costs more in a larger plant.

Each plant is a line like the HALF ring, with 90 inputs a CN that all inhibit an output at either
end. It boots, and then runs for a fixed simulated time with one trip, on one thread. Booting takes
more simulated time in a larger plant, so its cost is shown apart and is not judged.
"""

from __future__ import annotations

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from permitline.plant import MN_NODE, Plant, load_plant
from permitline_sim.twin import Twin

SIZES = (5, 20, 50)
LIMIT = 1.5
"""On the cost of a node's simulated millisecond, against that in the smallest plant."""

_INPUTS = 90
_RUN_MS = 4


def write_plant(folder: Path, nodes: int) -> Plant:
    cns = list(range(1, nodes))
    rows = ["name,network,node,direction,channel"]
    rows += [f"IN:{cn}:{n},main,{cn},in,{n}" for cn in cns for n in range(_INPUTS)]
    rows += [f"NEAR,main,{MN_NODE},out,0", f"FAR,main,{cns[-1]},out,0"]
    (folder / "signals.csv").write_text("\n".join(rows))
    (folder / "plant.toml").write_text(
        'format = 1\nname = "scaling"\nsignals = "signals.csv"\n'
        f'[[network]]\nname = "main"\nnodes = {cns}\ncable = "24m"\n'
        """[[rule]]\nname = "any fault"\nwhen = '"IN:*"'\ninhibit = ["*"]\n"""
    )
    return load_plant(folder / "plant.toml")


def measure(nodes: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        plant = write_plant(Path(folder), nodes)
    with Twin(plant, threads=1) as twin:
        started_s = time.process_time()
        twin.boot()
        booted_s, boot_ns = time.process_time(), twin.now_ns
        before = twin.state("FAR")
        twin.fault("IN:1:0")
        twin.run(_RUN_MS * 1_000_000)
        run_s = time.process_time() - booted_s
        if (before, twin.state("FAR")) != ("permit", "inhibit"):
            raise SystemExit(f"the plant of {nodes} nodes did not trip")
    return {
        "nodes": nodes,
        "boot_simulated_ms": boot_ns / 1e6,
        "boot_cpu_s": booted_s - started_s,
        "cpu_s_per_ms": run_s / _RUN_MS,
        "cpu_s_per_node_ms": run_s / _RUN_MS / nodes,
        "total_cpu_s": booted_s - started_s + run_s,
        "peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }


def in_own_process(nodes: int) -> dict[str, float]:
    command = [sys.executable, __file__, "--only", str(nodes)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", type=int, metavar="NODES", help="print one size as JSON")
    if only := parser.parse_args().only:
        print(json.dumps(measure(only)))
        return 0
    # Compiling the node would count towards the first plant's memory.
    in_own_process(2)
    print("nodes  boot, simulated  boot, CPU  CPU a simulated ms  the same a node  in all  memory")
    costs = []
    for nodes in SIZES:
        result = in_own_process(nodes)
        costs.append(result["cpu_s_per_node_ms"])
        print(
            "{nodes:5}{boot_simulated_ms:14.1f} ms{boot_cpu_s:9.1f} s{cpu_s_per_ms:18.2f} s"
            "{cpu_s_per_node_ms:15.3f} s{total_cpu_s:6.0f} s{peak_mb:5.0f} MB".format(**result),
            flush=True,
        )
    growth = max(costs) / costs[0]
    print(f"A node costs at most {growth:.2f} times what it does among {SIZES[0]}; limit {LIMIT}.")
    return 0 if growth <= LIMIT else 1


if __name__ == "__main__":
    sys.exit(main())
