import json
import re
from pathlib import Path

import openpyxl
import pytest

from permitline._cli import main
from permitline_host._monitor import load_monitor
from tests.host.monitor.rig import table, written

Q = table("watch", "Q", "tolerance = 1")
ROWS = [
    ["Name", "PV", "Tolerance", "Upper minor", "band-major", "bit", "normal", "Group", "rack"],
    ["Q1", "B:Q1", 0.25, None, None, None, None, "磁铁/Q", "R1"],
    ["T1", "pva://B:T1", None, -1.5, "-5 to 40", None, None, "water", None],
    ["# spare", None, None, None, None, None, None, None, None],
    ["P1", "B:WORD", "-", None, None, 3, 1, "water", None],
]


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("", 1, "nothing to monitor"),
        (table("watch", "Q"), 3, "'tolerance' is missing"),
        (table("watch", "Q", "tolerence = 1"), 6, "did you mean 'tolerance'"),
        (table("watch", "Q", "tolerance = nan"), 6, "finite"),
        (table("watch", "Q", "tolerance = true"), 6, "finite"),
        (Q + "length = 3\nreference = [1, 2]", 8, "3 elements, not 2"),
        (Q + "cyclic = true", 3, "needs a \\[cycle\\]"),
        (Q + "stale = 5", 7, "without a unit"),
        (Q + 'unmonitored_in = ["x"]', 3, "needs a \\[mode\\]"),
        (Q + Q, 7, "duplicate name 'Q', first on line 3"),
        (Q + '[[group]]\npath = "nowhere"', 8, "no point is in"),
        (Q + "[cycle]\nevent = 3", 8, "needs the 'pv'"),
        (Q.replace('pv = "Q"', 'pv = "A B"'), 5, "not a PV's name"),
        (table("watch", "Q" * 50, "tolerance = 1"), 3, "EPICS allows 60"),
        (table("watch", "Q.X", "tolerance = 1"), 4, "part of PV names"),
        (table("analogue", "GROUP:A", 'group = "a"'), 3, "and so does point"),
        (table("analogue", "T", "band_minor = [2, 1]"), 6, "low end comes first"),
        (table("analogue", "T", "lower_minor = 1; lower_major = 2"), 3, "passed before"),
        (table("word", "W", "normal = 1; bits = [; {bit = 1},; {bit = 1}]"), 9, "listed twice"),
        (table("word", "W", "normal = 1; mask = 1; bits = [{bit = 1}]"), 7, "leaves out"),
        (table("word", "W", 'normal = "0101"'), 6, "with 0b"),
        ('points = "none.csv"', 3, "no file 'none.csv'"),
    ],
)
def test_a_bad_file_is_one_line_with_its_place(tmp_path, capsys, text, line, cause):
    assert main(["monitor", str(written(tmp_path, text))]) == 2
    assert re.fullmatch(rf"error: \S+monitor.toml:{line}: .*{cause}.*\n", capsys.readouterr().err)


def csv_of(rows, separator=",", decimal="."):
    def cell(value):
        return str(value).replace(".", decimal) if isinstance(value, float) else str(value or "")

    return "".join(separator.join(map(cell, row)) + "\r\n" for row in rows)


@pytest.mark.parametrize("form", ["utf-8-sig", "utf-16", "gbk", "semicolons", "xlsx"])
def test_a_list_reads_the_same_however_it_was_saved(tmp_path, capsys, form):
    path, rows = tmp_path / "list", [["Booster, revision 3"], [], *ROWS]
    if form == "xlsx":
        book = openpyxl.Workbook()
        sheet = book.create_sheet("points")
        for row in rows:
            sheet.append(row)
        book.save(path)
    elif form == "semicolons":
        path.write_bytes(csv_of(rows, ";", ",").encode())
    else:
        path.write_bytes(csv_of(rows).encode(form))
    assert main(["monitor", str(written(tmp_path, 'points = ["list"]')), "--json"]) == 0
    q, t, p = json.loads(capsys.readouterr().out)["points"]
    assert (q["kind"], q["tolerance"], q["group"]) == ("watch", 0.25, "磁铁/Q")
    assert (t["kind"], t["upper_minor"], t["band_major"]) == ("analogue", -1.5, [-5, 40])
    assert (p["kind"], p["bit"], p["normal"]) == ("bit", 3, 1)


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("name,pv,tolerance (A)\nQ,B:Q,1", 1, "did you mean 'tolerance'"),
        ("name,pv,upper\nQ,B:Q,1", 1, "did you mean 'upper_minor'"),
        ("name,pv,tolerance\nQ,B:Q,0,5", 2, "more cells"),
        ("name,pv,tolerance,stale\nQ,B:Q,,1s", 2, "'tolerance' is missing"),
        ("name,pv,tolerance\nQ,,1", 2, "'pv' is empty"),
        ("name,pv,tolerance\nQ,#REF!,1", 2, "not a PV's name"),
        ("name;pv;tolerance\nQ;B:Q;1,000", 2, "decimals or thousands"),
        ("name;pv;tolerance\nQ;B:Q;0,5\nR;B:R;1.000", 3, "may mark thousands"),
        ("name,pv,tolerance,upper_minor\nQ,B:Q,1,2", 2, "does not apply to a watch"),
        ("Q,B:Q,1\nname,pv,tolerance\nR,B:R,1", 1, "above the header"),
        ('name,pv,tolerance,units\nQ,B:Q,1,"A\nR,B:R,1,A"', 2, "swallows the point"),
    ],
)
def test_a_list_that_could_be_misread_is_refused(tmp_path, capsys, text, line, cause):
    (tmp_path / "list.csv").write_text(text)
    assert main(["monitor", str(written(tmp_path, 'points = "list.csv"'))]) == 2
    assert re.fullmatch(rf"error: \S+list.csv:{line}: .*{cause}.*\n", capsys.readouterr().err)


def test_a_listed_reference_gives_the_length(tmp_path):
    [point] = load_monitor(written(tmp_path, Q + "reference = [1, 2, 4]")).points
    assert (point.length, point.settings["reference"].tolist()) == (3, [1, 2, 4])


def test_the_manuals_files_are_valid(tmp_path):
    manual = (Path(__file__).parents[3] / "docs/monitor.md").read_text()
    (tmp_path / "water.csv").write_text(re.search(r"```csv\n(.*?)```", manual, re.S)[1])
    counts = []
    for text in re.findall(r"```toml\n(.*?)```", manual, re.S):
        (path := tmp_path / "monitor.toml").write_text(text)
        counts.append(len(load_monitor(path).points))
    assert counts == [1, 7]
