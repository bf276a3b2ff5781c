import pytest
from hypothesis import given
from hypothesis import strategies as st

from permitline._units import format_duration, parse_duration_ns, parse_length_m
from permitline.errors import InputError


@pytest.mark.parametrize(
    ("text", "ns"),
    [
        ("0", 0),
        ("1.001us", 1001),
        (" 2 \N{MICRO SIGN}s", 2000),
        ("2\N{GREEK SMALL LETTER MU}S", 2000),
        (".5MS", 500_000),
        ("604800.000000001s", 604_800_000_000_001),
        ("2h", 7_200_000_000_000),
    ],
)
def test_durations_are_exact(text, ns):
    assert parse_duration_ns(text) == ns


@pytest.mark.parametrize("text", ["", "5", "-1us", "0.5ns", "1e3us", "nan", "2m", "9" * 5000 + "s"])
def test_bad_durations(text):
    with pytest.raises(InputError):
        parse_duration_ns(text)


@given(st.integers(0, 10**16))
def test_formatted_durations_read_back(ns):
    assert parse_duration_ns(format_duration(ns)) == ns


def test_lengths():
    assert [parse_length_m(text) for text in ("2m", "50 cm", "0.1KM")] == [2, 0.5, 100]
    with pytest.raises(InputError, match="unit"):
        parse_length_m("2")
