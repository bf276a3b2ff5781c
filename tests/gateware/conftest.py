"""Runs each `async def test_...(dut)` of this folder as a cocotb test.

A module's selected tests share one simulation, which the first of them starts.
"""

import inspect
import shutil
from pathlib import Path

import pytest

VERDICTS = pytest.StashKey[dict]()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.is_relative_to(Path(__file__).parent) and hasattr(item.module, "DESIGN"):
            item.add_marker(pytest.mark.xdist_group(item.module.DESIGN))


@pytest.fixture
def dut():
    """Stands for the design's top level, which exists only in the simulator."""
    if not shutil.which("g++"):
        pytest.skip("Verilator needs g++")


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    if not inspect.iscoroutinefunction(pyfuncitem.obj):
        return None
    verdicts = pyfuncitem.config.stash.setdefault(VERDICTS, {})
    if pyfuncitem not in verdicts:
        batch = [
            item
            for item in pyfuncitem.session.items
            if item.path == pyfuncitem.path and inspect.iscoroutinefunction(item.obj)
        ]
        verdicts.update(dict.fromkeys(batch, "the design did not build: see the first failure"))
        verdicts.update(zip(batch, _simulate(pyfuncitem.module, batch), strict=True))
    if verdicts[pyfuncitem] is not None:
        pytest.fail(verdicts[pyfuncitem], pytrace=False)
    return True


def _simulate(module, items):
    from permitline_sim._cocotb import runner
    from tests.gateware.designs import design

    jobs = [
        runner.Job(
            module.__name__,
            item.originalname,
            item.callspec.params if hasattr(item, "callspec") else {},
        )
        for item in items
    ]
    return runner.run(design(module.DESIGN), jobs)
