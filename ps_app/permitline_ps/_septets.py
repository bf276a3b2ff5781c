"""Seven bits to a byte, for the payload of Permitline's own ASnd services.

Wireshark searches a manufacturer's payload for openSAFETY frames, which begin with a byte over 127,
and calls the frame malformed when it believes that it has found one.
"""


def capacity(size: int) -> int:
    """The bytes that `size` septets hold."""
    return 7 * size // 8


def spread(data: bytes) -> bytes:
    value = int.from_bytes(data, "little")
    return bytes(value >> shift & 0x7F for shift in range(0, 8 * len(data), 7))


def gather(septets: bytes) -> bytes:
    """Padding comes out as zeros at the end."""
    value = sum((septet & 0x7F) << 7 * place for place, septet in enumerate(septets))
    return value.to_bytes(len(septets), "little")[: capacity(len(septets))]
