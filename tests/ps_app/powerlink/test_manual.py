import re
import shutil
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[3] / "docs" / "powerlink-api.md"


@pytest.mark.skipif(not shutil.which("g++"), reason="the twin needs g++")
def test_the_examples_of_a_controlled_node_print_what_they_say(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    section = PAGE.read_text(encoding="utf-8").split("\n## A controlled node")[1].split("\n## ")[0]
    code = "\n".join(re.findall(r"```python\n(.*?)```", section, re.DOTALL))
    exec(code, {})
    promised = re.findall(r"print\(.*  # (.*)", code)
    assert promised
    assert capsys.readouterr().out.splitlines() == promised
