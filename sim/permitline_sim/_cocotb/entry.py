"""The module that cocotb loads in the simulator: one cocotb test for each of the runner's jobs."""

import importlib
import os
import pickle
from pathlib import Path
from typing import Any

import cocotb

from .runner import JOBS_VARIABLE, Job

TIMEOUT_MS = 4
"""Of simulated time, for each test."""


def _test(job: Job, name: str) -> object:
    function = getattr(importlib.import_module(job.module), job.function)

    async def body(dut: Any) -> None:
        await function(dut, **job.arguments)

    return cocotb.test(name=name, timeout_time=TIMEOUT_MS, timeout_unit="ms")(body)


for _index, _job in enumerate(pickle.loads(Path(os.environ[JOBS_VARIABLE]).read_bytes())):
    globals()[f"job_{_index}"] = _test(_job, f"job_{_index}")
