"""The `device` command as the tests of both readers use it."""

import argparse
import contextlib
import io
import json
from pathlib import Path

import pytest

from permitline._commands import device
from permitline.errors import InputError

DATA = Path(__file__).resolve().parents[4] / "shared" / "data"


def real_files(pattern):
    if not (found := sorted(DATA.glob(pattern))):
        pytest.skip("needs other makers' files in ../shared/data")
    return found


def output(path, *options):
    parser = argparse.ArgumentParser()
    device.add_arguments(parser)
    with contextlib.redirect_stdout(io.StringIO()) as text:
        assert device.run(parser.parse_args([str(path), *options])) == 0
    return text.getvalue()


def report(path, *options):
    return json.loads(output(path, "--json", *options))


def saved(folder, content):
    path = folder / "file"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def refusal(path, *options):
    with pytest.raises(InputError) as caught:
        output(path, *options)
    return str(caught.value).removeprefix(str(path))


def assert_read_or_refused(path):
    try:
        text = output(path)
    except InputError as error:
        assert error.path == path
        text = str(error)
    else:
        assert report(path)["format"] == 1
    assert text.replace("\n", "").isprintable()
