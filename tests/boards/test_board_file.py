from dataclasses import replace

import pytest

from permitline.errors import InputError
from permitline_boards._board_file import load_board
from permitline_boards._device import device_of
from tests.boards.projects import board_text

OWN = 'chip = "X"\nid = 0x001CC916\ntxc_delay = "phy"\n'


def test_the_device_has_the_data_sheets_pin_count():
    assert len(device_of("xc7z020clg484-1").banks) == 200
    assert len(device_of("xc7z020clg400-2").banks) == 125


def test_the_two_alinx_boards_differ_only_in_their_phy():
    old, new = load_board("ax7021"), load_board("AX7021B")
    assert (old.phy.chip, new.phy.chip) == ("KSZ9031", "JL2121")
    assert replace(old, title=new.title, path=new.path, phy=new.phy) == new


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("format = 1", "format = 2", "format 1, not 2"),
        ('part = "xc7z020clg484-1"', 'part = "xc7z010clg400-1"', "unknown part"),
        ("oscillator_mhz = 100", "oscillator_mhz = 33", "must be one of 20, 25"),
        ("oscillator_mhz = 100", "oscilator_mhz = 100", "did you mean 'oscillator_mhz'"),
        ('oscillator = "Y9"', 'oscillator = "Y8"', "not the P pin of a clock-capable pair"),
        ('rxc = "M19"', 'rxc = "P16"', "clock-capable"),
        ('rx_ctl = "M20"', 'rx_ctl = "G20"', "not in bank 34"),
        ('mdc = "J18"', 'mdc = "A1"', "'A1' is not an I/O pin"),
        ('mdc = "M17"', 'mdc = "J18"', "J18 is already taken by 'mdc' on line"),
        ('mdc = "M17"', "mdc = 17", "must be text"),
        ('txd = "P21 N17 J20 K21"', 'txd = "P21 N17 J20"', "takes 4 pins, not 3"),
        ('34 = "2.5V"', '34 = "5V"', "bank 34 runs at 1.8V or"),
        ('di_n = "Y11 AA11', 'di_n = "AA11', "make 112 inputs, not 128"),
        ('permit_n = "AB7', 'permit_n = "K16', "PUDC_B"),
        ('settle = "250ns"', 'settle = "0ns"', "must be from 10"),
        ('chip = "88E1510"', 'chip = "DP83867"', "unknown chip"),
        ('chip = "88E1510"', 'id = 5\nchip = "88E1510"', "is built in"),
        ('chip = "88E1510"', f"writes = [[32, 0]]\n{OWN}", "a write is"),
        ('lit = "high"', 'lit = "green"', "unknown lit"),
        ('preset = "ZedBoard"', '"a b" = "1"', "neither 'preset' nor"),
        ('preset = "ZedBoard"', 'preset = "a\\nb"', "printable ASCII"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, old, new, cause):
    text = board_text("zedboard")
    assert text.count(old) == 1
    (tmp_path / "board.toml").write_text(text.replace(old, new))
    with pytest.raises(InputError, match=cause) as caught:
        load_board(tmp_path / "board.toml")
    assert caught.value.line == text[: text.index(old)].count("\n") + 1


@pytest.mark.parametrize(
    ("old", "cause"),
    [
        ('33 = "3.3V", ', "bank 33, whose voltage 'banks' does not give"),
        ('di_check_n = "V12"', r"'di_check_n' is missing from \[inputs\]"),
        ('[ps]\npreset = "ZedBoard"', r"needs a table \[ps\]"),
    ],
)
def test_what_is_left_out_is_named(tmp_path, old, cause):
    (tmp_path / "board.toml").write_text(board_text("zedboard").replace(old, ""))
    with pytest.raises(InputError, match=cause):
        load_board(tmp_path / "board.toml")
