"""One of our nodes on the interface "ours": on simulated RTL or in software."""

import gc
import threading
import time
from contextlib import contextmanager
from itertools import groupby

from permitline._powerlink.wire import State
from permitline_ps.software_bus import SoftwareBus
from permitline_sim.attach import SingleNode
from tests.interop.peer import tshark
from tests.support.processes import PATIENCE_S, eventually

FABRICS = ["rtl", "software"]


def run_until(twin, condition, explain=lambda: "timed out"):
    """The peer lives in real time, so that is what limits the wait."""
    deadline, looked = time.monotonic() + PATIENCE_S, 0
    while True:
        twin.run(20_000)
        if time.monotonic() > looked + 0.05:
            if value := condition():
                return value
            looked = time.monotonic()
            assert looked < deadline, explain()


@contextmanager
def running(fabric, node, make):
    """Gives the application, and a function that lets it run until a condition holds."""

    def explain():
        return f"{application.state!r} {application.diagnostics}"

    if fabric == "rtl":
        with SingleNode("ours", node, make) as twin:
            application = twin.application
            yield application, lambda condition: run_until(twin, condition, explain)
        return
    # A full collection of all that pytest holds would stop the link layer for a whole cycle.
    gc.freeze()
    with SoftwareBus("ours") as bus:
        application = make(bus)
        thread = threading.Thread(target=application.run)
        thread.start()
        try:
            yield application, lambda condition: eventually(condition, explain)
        finally:
            application.stop()
            thread.join()


def check_with_tshark(cable, folder, node, our_node):
    """Wireshark finds our frames sound, a configuration written, and the CN's states in order."""
    path = cable.save(folder / "wire.pcap")
    ours = f"epl.src == {our_node}"
    assert tshark(path, ours)
    assert not tshark(path, f"{ours} && (_ws.malformed || _ws.expert.severity >= warning)")
    assert tshark(path, f"epl.dest == {node} && epl.asnd.sdo.cmd.data.index == 0x1006")
    states = [
        int(state, 0)
        for (state,) in tshark(path, f"epl.src == {node} && epl.pres.stat", "epl.pres.stat")
    ]
    booted = [State.PRE_OPERATIONAL_2, State.READY_TO_OPERATE, State.OPERATIONAL]
    assert [state for state, _ in groupby(states)][-3:] == booted
