import re
from pathlib import Path

import pytest

from permitline.errors import InputError
from permitline_host._history import Retention
from permitline_host._settings import Settings, load_settings
from tests.host.service import DAY, SECOND


def load(tmp_path, text):
    (tmp_path / "host.toml").write_text(text)
    return load_settings(tmp_path / "host.toml")


def test_no_file_and_an_empty_one_give_the_defaults(tmp_path):
    assert load_settings(None) == load(tmp_path, "format = 1\n[retention]\n[flood]") == Settings()


def test_the_manual_s_example(tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "host-settings.md").read_text()
    settings = load(tmp_path, re.search(r"```toml\n(.*?)```", manual, re.DOTALL)[1])
    assert len(settings.notify.urls) == 2 and settings.notify.period_ns == 900 * SECOND
    assert settings.retention == Retention(730 * DAY, None, 30 * DAY, 60 * SECOND, 50 * 10**9)
    assert settings.kafka.options["security.protocol"] == "SASL_SSL"
    assert "PASSWORD" not in repr(settings)


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("format = 2\nnew = 1", 1, "format 1, not 2"),
        ("[notify]", 1, "'format' is missing"),
        ("format = 1\n[notfy]", 2, "did you mean 'notify'"),
        ("format = 1\n[[notify]]", 2, "single brackets"),
        ("format = 1\n\n[notify]", 3, "'urls' is missing from [notify]"),
        ('format = 1\n[notify]\nurls = "json://hunter2"', 3, "must be a list"),
        ('format = 1\n[notify]\nurls = [\n["json://hunter2"]]', 4, "text in quotes"),
        ('format = 1\n[notify]\nurls = [\n"nosuch://hunter2"]', 4, "cannot use URL 1"),
        ("format = 1\n[notify]\nurls = []\nlimit = 0", 4, "from 1 to"),
        ("format = 1\n[retention]\nsamples = 30", 3, "without a unit"),
        ('format = 1\n[retention]\nsamples = "never"', 3, "not a duration"),
        ('format = 1\n[retention]\nmax_size = "5"', 3, "a size"),
        ('format = 1\n[kafka]\nservers = ["li:hunter2@k:1"]', 3, "host:port"),
        ('format = 1\n[kafka]\nservers = ["k:1"]\ntopic = "a b"', 4, "a topic"),
        ('format = 1\n[kafka]\nservers = ["k:1"]\nacknowledge = "no"', 4, "true or false"),
        ('format = 1\n[kafka]\nservers = ["k:1"]\noptions.a.b = "hunter2"', 4, "dotted key"),
    ],
)
def test_errors_name_the_line_and_no_secret(tmp_path, caplog, text, line, words):
    with pytest.raises(InputError, match=re.escape(words)) as caught:
        load(tmp_path, text)
    assert (caught.value.path.name, caught.value.line) == ("host.toml", line)
    assert "hunter2" not in str(caught.value) + caplog.text
