"""Each driver's scaling against answers written by hand, and against instruments that fail."""

import socket
from contextlib import closing

import numpy as np
import pytest

from permitline_host._scope.failure import Failure
from permitline_host._scope.makers import Keysight, Rigol, Tektronix, open_scope


class Canned:
    def __init__(self, answers, codes):
        self.answers, self.codes = answers, codes

    def write(self, *commands):
        pass

    def number(self, query):
        return self.answers[query.rpartition(":")[2]]

    def numbers(self, query, count):
        return self.answers

    def block(self, query, datatype):
        return np.array(self.codes, dtype=float)

    def error(self, text):
        return Failure("scope-error", text)


TEK = {"RECORDLENGTH?": 3, "XZERO?": 1e-9, "XINCR?": 4e-9, "PT_OFF?": 2}
TEK |= {"YOFF?": -50, "YMULT?": 0.04, "YZERO?": 1}


@pytest.mark.parametrize(
    ("driver", "answers", "codes", "start_s", "volts"),
    [
        (Tektronix, TEK, [-50, 0, 127], -7e-9, [1, 3, 8.08]),
        (Keysight, [1, 0, 3, 1, 4e-9, -1e-6, 5, 1e-4, 2, 100], [100, -9900, 32512], -1.02e-6,
         [2, 1, 5.2412]),
        (Rigol, [0, 2, 3, 1, 4e-9, -1e-6, 5, 0.04, -50, 127], [77, 127, 255], -1e-6, [0, 2, 7.12]),
    ],
)  # fmt: skip
def test_each_maker_scales_in_its_own_way(driver, answers, codes, start_s, volts):
    wave = driver(Canned(answers, codes), 1)._read(1)
    assert (wave.start_s * 1e9, wave.interval_s) == (pytest.approx(start_s * 1e9), 4e-9)
    assert wave.volts == pytest.approx(volts)
    assert wave.clipped == 1
    with pytest.raises(Failure, match="2 samples of 3"):
        driver(Canned(answers, codes[:2]), 1)._read(1)


@pytest.mark.parametrize("listening", [False, True], ids=["closed", "silent"])
def test_a_scope_that_does_not_answer_is_unreachable(listening):
    with closing(socket.socket()) as own:
        own.bind(("127.0.0.1", 0))
        if listening:
            own.listen()
        with pytest.raises(Failure, match="scope-unreachable"):
            open_scope(f"TCPIP0::127.0.0.1::{own.getsockname()[1]}::SOCKET", 0.2)
