import json
import shutil
from xml.etree import ElementTree

import pytest

from permitline._cli import main
from tests.sim.hil.benches import PLANT, write_bench


@pytest.fixture
def hil(tmp_path, capsys):
    """Runs a bench file, checks that every output gives the same verdict, and returns the JSON."""
    if not shutil.which("g++"):
        pytest.skip("the twin needs g++")

    def run(text, *options, plant=PLANT):
        out = tmp_path / "out"
        path = write_bench(tmp_path, text, plant)
        status = main(["hil", str(path), "--json", "--out", str(out), *options])
        printed = capsys.readouterr()
        assert status != 2, printed.err
        summary = json.loads(printed.out)
        failures = [test["failure"] for test in summary["tests"] if not test["passed"]]
        assert (status, summary["passed"]) == (bool(failures), not failures)
        junit, page = ElementTree.parse(out / "junit.xml"), (out / "report.html").read_text()
        assert [each.get("type") for each in junit.iter("failure")] == failures
        assert summary["kind"] in junit.find("testsuite").get("name")
        assert ("verdict failed" in page) == bool(failures)
        assert all(name in page for name in failures)
        return summary

    return run
