"""Runs each `async def test_...(dut, design)` of this folder under cocotb.

The selected tests of one design share a simulation, which the first of them starts.
"""

import inspect
import shutil
from pathlib import Path

import pytest

VERDICTS = {}


def _design(item):
    is_ours = item.path.parent == Path(__file__).parent and inspect.iscoroutinefunction(item.obj)
    return item.callspec.params["design"] if is_ours else None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in filter(_design, items):
        item.add_marker(pytest.mark.xdist_group(f"board-{_design(item)}"))


@pytest.fixture
def dut():
    if not shutil.which("g++"):
        pytest.skip("Verilator needs g++")


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    from permitline_sim._cocotb import runner
    from tests.boards.pins.bench import build_design

    if not (name := _design(pyfuncitem)):
        return None
    if pyfuncitem not in VERDICTS:
        batch = [item for item in pyfuncitem.session.items if _design(item) == name]
        jobs = [runner.Job(i.module.__name__, i.originalname, i.callspec.params) for i in batch]
        VERDICTS.update(dict.fromkeys(batch, "the design did not build: see the first failure"))
        VERDICTS.update(zip(batch, runner.run(build_design(name), jobs), strict=True))
    if VERDICTS[pyfuncitem] is not None:
        pytest.fail(VERDICTS[pyfuncitem], pytrace=False)
    return True
