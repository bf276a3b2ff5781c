"""A run as JUnit XML. The suite's name says whether it was hardware or the twin."""

from __future__ import annotations

from typing import Any
from xml.etree import ElementTree as Tree

from permitline._text import printable

from .report import figure_lines


def as_junit(summary: dict[str, Any]) -> str:
    tests, name = summary["tests"], f"{summary['bench']} ({summary['kind']})"
    counts = {
        "tests": len(tests) + len(summary["not_run"]),
        "failures": sum(not test["passed"] for test in tests),
        "errors": 0,
        "time": round(sum(test["duration_s"] for test in tests), 3),
    }
    root = Tree.Element("testsuites", {key: str(value) for key, value in counts.items()})
    skipped, timestamp = len(summary["not_run"]), summary["started"].removesuffix("+00:00")
    suite = _add(root, "testsuite", name=name, **counts, skipped=skipped, timestamp=timestamp)
    properties = _add(suite, "properties")
    for key in ("kind", "rig", "plant", "config_hash", "mode"):
        _add(properties, "property", name=key, value=summary[key])
    group = f"permitline.hil.{summary['rig']}"
    for test in tests:
        case = _add(suite, "testcase", classname=group, name=test["name"], time=test["duration_s"])
        if not test["passed"]:
            message = f"{test['failure']}: {test['message']}"
            _add(case, "failure", type=test["failure"], message=message).text = message
        _add(case, "system-out").text = "\n".join([test["basis"], *figure_lines(test)])
    for left_out in summary["not_run"]:
        case = _add(suite, "testcase", classname=group, name=left_out, time=0)
        _add(case, "skipped", message="not selected")
    Tree.indent(root)
    return Tree.tostring(root, "utf-8", xml_declaration=True).decode() + "\n"


def _add(parent: Tree.Element, tag: str, **attributes: object) -> Tree.Element:
    return Tree.SubElement(parent, tag, {k: printable(str(v)) for k, v in attributes.items()})
