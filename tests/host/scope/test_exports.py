"""Each maker's layout, as it is written and as people save it again."""

import json
from pathlib import Path

import numpy as np
import pytest

from permitline._cli import main
from permitline.errors import InputError
from permitline_host._scope import exports
from permitline_host._scope.exports import read_export, write_export

SHARED = Path(__file__).resolve().parents[4] / "shared" / "data" / "scope"
TIMES, VOLTS = [-2e-6, -1e-6, 0, 1e-6], [0.5, 0.25, 3.0, -1.5]


def table(form):
    rows = enumerate(zip(TIMES, VOLTS, strict=True))
    return "".join(form.format(n=n + 7, t=t, us=t * 1e6, v=v, mv=v * 1e3) for n, (t, v) in rows)


KEYSIGHT = "x-axis,2\nsecond,Volt\n" + table("{t:+.2E},{v:+.3E}\n")
SETTINGS = ["Record Length,4", "Source,CH2", "Vertical Units,V", ","]
FORMS = {
    "keysight": KEYSIGHT,
    "keysight with empty ends": KEYSIGHT.replace("Volt\n", "Volt\n-3E-06,\n") + "+2E-06,\n",
    "rigol timed": "X,CH2,\r\nSecond,Volt,\r\n" + table("{t},{v},\r\n"),
    "rigol numbered": "X,CH2,Start,Increment,\nSequence,Volt,-9e-6,1e-6\n" + table("{n},{v},\n"),
    "mso": "Model,MSO58\nRecord Length,4\n\nLabels,\nTIME,CH2\n" + table("{t},{v}\n"),
    "tbs": "".join(map("{},,{}".format, SETTINGS, table("{t:016.12f}, {v},\n").splitlines(True))),
    "units in the names": "Shot 3\n\nTime (us),CH2 (mV)\n" + table("{us},{mv}\n"),
    "units below": "Time\tCH2\n(\N{MICRO SIGN}s)\t(V)\n" + table("{us}\t{v}\n"),
    "decimal commas": KEYSIGHT.replace(",", ";").replace(".", ","),
    "quoted commas": "Time,CH2\n" + table('"{t:.1e}","{v}"\n').replace(".", ","),
    "a column of notes": "Time,CH2,Notes\n" + table("{t},{v},checked\n"),
    "spaces": "# saved by hand\nt CH2\n" + table("  {t}   {v}\n"),
}


def saved(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "trace.csv"
    path.write_bytes(text.encode(encoding))
    return path


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", FORMS)
def test_every_layout_gives_the_same_trace(tmp_path, form, encoding):
    recording = read_export(saved(tmp_path, FORMS[form], encoding))
    (channel,) = recording.channels
    assert (channel.name, channel.unit, recording.interval_s) == ("CH2", "V", 1e-6)
    assert recording.times_s == pytest.approx(TIMES, abs=1e-15)
    assert channel.values == pytest.approx(VOLTS)


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("", None, "no samples"),
        ("name,node\nGUN,main\n", None, "no samples"),
        ("Time,CH1\n0,1\n", 2, "two samples"),
        ("Time,CH1\n0,1\n1,x\n", 3, "'x' in column 2"),
        ("Time,CH1\n0,1\n1,nan\n2,1\n", 3, "'nan' in column 2"),
        ("Time,CH1\n0,1\n1,\n2,1\n", 3, "empty"),
        ("Time,CH1\n0,1\n1,1\n1,2\n", 4, "does not increase"),
        ("Time,CH1\n0,1\n1e999,1\n", 3, "out of range"),
        ("Time,CH1\n0,0,1,5\n0,1,1,5\n", 2, "decimal marks"),
        ("Frequency (Hz),CH1\n0,1\n1,1\n", 1, "must be a time"),
        ("X,CH1\nSequence,Volt\n0,1\n1,1\n", 2, "must be a time"),
        ("X,CH1,Start,Increment\nSequence,Volt,0,0\n0,1\n1,1\n", 2, "'Increment'"),
        ("TIME,CH1,,TIME,CH2\n0,1,,0,1\n1,1,,2,1\n", 3, "times differ"),
        ("0" + ",1" * 17 + "\n", 1, "16 channels"),
        ("Time,CH1\n" + "1" * 5000, 2, "4096 characters"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_file_is_refused_with_its_line(tmp_path, text, line, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read_export(saved(tmp_path, text))
    assert (refusal.value.path.name, refusal.value.line) == ("trace.csv", line)


def test_too_many_samples_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(exports, "MAX_SAMPLES", 3)
    with pytest.raises(InputError, match="at most 3 samples"):
        read_export(saved(tmp_path, KEYSIGHT))


def test_samples_beyond_the_range_are_counted_and_warned_of(tmp_path, capsys):
    path = saved(tmp_path, "TIME,CH1\n0,0\n1,3\n2,inf\n3,9.9E+37\n4,-inf\n")
    assert list(read_export(path).channels[0].values) == [0, 3, 3, 3, 0]
    assert main(["scope", str(path)]) == 0
    assert "clipped in 3" in capsys.readouterr().err


def test_what_is_written_is_read_back(tmp_path):
    first = read_export(saved(tmp_path, KEYSIGHT))
    write_export(first, tmp_path / "again.csv")
    again = read_export(tmp_path / "again.csv")
    assert np.array_equal(again.times_s, first.times_s)
    assert np.array_equal(again.channels[0].values, VOLTS)


@pytest.mark.skipif(not SHARED.is_dir(), reason="the instruments' own exports are not here")
@pytest.mark.parametrize(
    ("name", "size", "start_s", "edges"),
    [
        ("keysight_scope_0", (2, 2000, 1e-9), -1e-6, None),
        ("rigol_DS1054Z-A", (4, 1200, 5e-10), -3e-7, [5, 0, 21, 10]),
        ("rigol_DS1102E-D", (2, 600, 2e-6), -6e-4, [10, 10]),
        ("rigol_DS4024-A", (2, 1356, 2e-6), -1.356e-3, [5, 0]),
        ("tektronix_MSO64_first2000", (1, 2000, 4e-11), -9.99966406e-7, [0]),
        ("tektronix_TEK0000", (1, 2500, 2e-6), -4.8e-4, [2]),
    ],
)
def test_real_exports(name, size, start_s, edges, capsys, tmp_path):
    assert main(["scope", str(SHARED / f"{name}.csv"), "--json", "--out", str(tmp_path)]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert (summary["channels"], summary["samples"], summary["interval_s"]) == size
    assert summary["start_s"] == pytest.approx(start_s)
    assert edges in (None, [len(trace["edges"]) for trace in summary["traces"]])
    assert "<svg" in (tmp_path / "report.html").read_text()
