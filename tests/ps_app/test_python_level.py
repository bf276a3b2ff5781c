"""What runs on a board must suit its Python 3.10. `make test-python310` runs it there."""

import ast
import sys
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[2]
DEPLOY = CHECKOUT / "boards" / "permitline_boards" / "_deploy"
SHIPPED = {"permitline", "permitline_ps", "openpyxl", "defusedxml", "tomli", "pynq"}
LATER = {
    *("tomllib", "wsgiref.types", "enum.StrEnum", "enum.ReprEnum", "datetime.UTC"),
    *("typing.Self", "typing.Never", "typing.assert_never", "typing.LiteralString"),
    *("typing.NotRequired", "typing.Required", "typing.Unpack", "typing.override"),
    *("asyncio.TaskGroup", "asyncio.timeout", "asyncio.Runner", "contextlib.chdir"),
    *("hashlib.file_digest", "itertools.batched", "operator.call", "ExceptionGroup"),
    *("logging.getLevelNamesMapping", "math.cbrt", "math.exp2", "sys.exception"),
}


def complaints(source):
    try:
        tree = ast.parse(source, feature_version=(3, 10))
    except SyntaxError as error:
        return {error.msg}
    found, nodes = set(), [tree]
    while nodes:
        node = nodes.pop()
        if isinstance(node, ast.If) and ast.unparse(node.test).startswith("sys.version_info >="):
            nodes += node.orelse
            continue
        nodes += ast.iter_child_nodes(node)
        imported = []
        if isinstance(node, ast.Import):
            imported = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and not node.level:
            imported = [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
        elif isinstance(node, ast.Name):
            found |= LATER - {"tomllib"} & {node.id}
        elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            found |= LATER & {f"{node.value.id}.{node.attr}"}
        found |= LATER & {*imported}
        found |= {name.split(".")[0] for name in imported} - SHIPPED - sys.stdlib_module_names
    return found


def test_all_that_runs_on_a_board_is_python_3_10_with_the_shipped_libraries():
    paths = [*(CHECKOUT / "core").rglob("*.py"), *(CHECKOUT / "ps_app").rglob("*.py")]
    paths += [DEPLOY / "agent.py", DEPLOY / "launch.py"]
    found = {str(path): complaints(path.read_bytes()) for path in paths}
    # `check --prove` imports its solver only when asked, and says so where there is none.
    found[str(CHECKOUT / "core/permitline/_proof/search.py")].remove("pysat")
    assert len(found) > 50 and not {path: each for path, each in found.items() if each}


@pytest.mark.parametrize(
    "source",
    ["try: 1\nexcept* OSError: 2", "from typing import Self", "import tomllib", "import numpy"],
)
def test_the_check_notices(source):
    assert complaints(source)
