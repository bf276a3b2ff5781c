import shutil
from pathlib import Path

import pytest

from permitline.plant import load_plant

REPEATER = Path(__file__).with_name("repeater.v")


@pytest.fixture(autouse=True, scope="package")
def _compiler():
    if not shutil.which("g++"):
        pytest.skip("the twin needs g++")


@pytest.fixture
def repeater(monkeypatch):
    """Twins are built from repeater.v, not from the gateware."""
    monkeypatch.setenv("PERMITLINE_VERILOG", str(REPEATER))


@pytest.fixture(scope="session")
def bench():
    return load_plant("bench")
