"""The frame check sequence (IEEE 802.3 clause 3.2.9).

`amaranth.lib.crc` gives the same logic bit by bit, which simulates at half the speed.
"""

from amaranth import C, Mux, Value

INITIAL = 0xFFFF_FFFF
RESIDUE = 0xDEBB_20E3
"""The register after a frame and its correct FCS."""
_POLYNOMIAL = 0xEDB8_8320


def _remainder(byte: int) -> int:
    for _ in range(8):
        byte = byte >> 1 ^ (_POLYNOMIAL if byte & 1 else 0)
    return byte


def advance(crc: Value, byte: Value) -> Value:
    """The register after one more byte."""
    index = crc[:8] ^ byte
    terms = [Mux(index[bit], C(_remainder(1 << bit), 32), 0) for bit in range(8)]
    while len(terms) > 1:
        terms = [a ^ b for a, b in zip(terms[::2], terms[1::2], strict=True)]
    return terms[0] ^ crc[8:]
