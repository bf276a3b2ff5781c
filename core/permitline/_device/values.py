"""POWERLINK's basic data types, and their values as a description spells them."""

from __future__ import annotations

import math
import re
import struct
from dataclasses import dataclass
from enum import Enum, auto

Value = bool | int | float | str


class Form(Enum):
    BOOLEAN = auto()
    SIGNED = auto()
    UNSIGNED = auto()
    REAL = auto()
    TEXT = auto()
    """Whatever is kept as it is written."""


@dataclass(frozen=True)
class DataType:
    code: int
    name: str
    form: Form = Form.TEXT
    bits: int = 0
    """0 where the length varies or is not known."""


_SIGNED = {0x02: 8, 0x03: 16, 0x10: 24, 0x04: 32, 0x12: 40, 0x13: 48, 0x14: 56, 0x15: 64}
_UNSIGNED = {0x05: 8, 0x06: 16, 0x16: 24, 0x07: 32, 0x18: 40, 0x19: 48, 0x1A: 56, 0x1B: 64}
DATA_TYPES = {
    known.code: known
    for known in (
        DataType(0x01, "Boolean", Form.BOOLEAN, 1),
        *(DataType(code, f"Integer{n}", Form.SIGNED, n) for code, n in _SIGNED.items()),
        *(DataType(code, f"Unsigned{n}", Form.UNSIGNED, n) for code, n in _UNSIGNED.items()),
        DataType(0x08, "Real32", Form.REAL, 32),
        DataType(0x11, "Real64", Form.REAL, 64),
        DataType(0x09, "Visible_String"),
        DataType(0x0A, "Octet_String"),
        DataType(0x0B, "Unicode_String"),
        DataType(0x0C, "Time_of_Day", bits=48),
        DataType(0x0D, "Time_Diff", bits=48),
        DataType(0x0F, "Domain"),
        DataType(0x401, "MAC_ADDRESS", bits=48),
        DataType(0x402, "IP_ADDRESS", bits=32),
        DataType(0x403, "NETTIME", bits=64),
    )
}

_HEX = re.compile(r"0[xX][0-9a-fA-F]{1,32}")
_DECIMAL = re.compile(r"[+-]?[0-9]{1,32}")
_REAL = re.compile(r"[+-]?([0-9]{1,64}(\.[0-9]{0,64})?|\.[0-9]{1,64})([eE][+-]?[0-9]{1,3})?")


def data_type(code: int) -> DataType:
    return DATA_TYPES.get(code) or DataType(code, f"0x{code:04X}")


def integer(text: str) -> int | None:
    """Decimal, or hexadecimal after `0x`."""
    if _HEX.fullmatch(text):
        return int(text, 16)
    return int(text) if _DECIMAL.fullmatch(text) else None


def boolean(text: str) -> bool | None:
    return {"true": True, "false": False}.get(text.lower())


def parse_value(text: str, kind: DataType) -> Value | None:
    """None if the text is no value of this type. Hexadecimal gives the value's bits."""
    if kind.form is Form.TEXT:
        return text
    text = text.strip()
    number, as_bits = integer(text), _HEX.fullmatch(text)
    if kind.form is Form.BOOLEAN:
        return bool(number) if number in (0, 1) else boolean(text)
    if kind.form is Form.REAL and not as_bits:
        return _finite(float(text)) if _REAL.fullmatch(text) else None
    if number is None:
        return None
    if kind.form is Form.SIGNED and not as_bits:
        return number if -(1 << kind.bits - 1) <= number < 1 << kind.bits - 1 else None
    if not 0 <= number < 1 << kind.bits:
        return None
    raw = number.to_bytes(kind.bits // 8, "little")
    if kind.form is Form.REAL:
        return _finite(struct.unpack("<f" if kind.bits == 32 else "<d", raw)[0])
    return int.from_bytes(raw, "little", signed=kind.form is Form.SIGNED)


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None
