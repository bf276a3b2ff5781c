"""The `Bus` of a real board, through PYNQ."""

from __future__ import annotations

import asyncio
import contextlib
import hashlib
import logging
import os
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from permitline._fabric import registers
from permitline.errors import InputError

__all__ = ["PynqBus"]

_POLL_S = 250e-6
_LOADED = Path("/run/permitline.bitstream")
"""The digest of the bitstream in the fabric. Like that, it does not outlast a reboot."""
_log = logging.getLogger("permitline_ps")


class PynqBus:
    """The node in the overlay `bitstream`, whose .hwh file lies beside it.

    `ip` is the node's name in the block design. A fabric that already runs this bitstream is
    left running, unless `download` is true; if it is false, the fabric is never programmed.
    Create the bus in the thread that will run the application: PYNQ ties an interrupt to the
    event loop of the thread that creates it. Without an interrupt, `wait` polls.
    """

    def __init__(
        self,
        bitstream: str | os.PathLike[str],
        *,
        ip: str = "permitline_0",
        download: bool | None = None,
    ) -> None:
        try:
            import pynq
        except ImportError as error:
            raise InputError(f"PYNQ is needed to reach the fabric: {error}") from error

        self._loop = asyncio.new_event_loop()
        asyncio.set_event_loop(self._loop)
        self._woken = threading.Event()
        self._alarm = asyncio.Event()
        self._line: asyncio.Task[None] | None = None
        try:
            self._overlay = _open_overlay(pynq, os.fspath(bitstream), download)
            self._mmio = _map_block(pynq, self._overlay, ip)
        except (OSError, RuntimeError, ValueError) as error:
            self._loop.close()
            raise InputError(str(error), bitstream) from error
        self._interrupt = _open_interrupt(pynq, self._overlay, ip)

    def read(self, address: int) -> int:
        return int(self._mmio.read(address))

    def write(self, address: int, value: int) -> None:
        self._mmio.write(address, value)

    # A copy of an array slice may use bursts or single bytes, which AXI4-Lite registers forbid.
    def read_block(self, address: int, count: int) -> list[int]:
        return [self.read(address + 4 * index) for index in range(count)]

    def write_block(self, address: int, words: Sequence[int]) -> None:
        for index, word in enumerate(words):
            self.write(address + 4 * index, word)

    def now_ns(self) -> int:
        return time.monotonic_ns()

    def real_time_ns(self) -> int:
        """Unix time, from which the MN starts NetTime."""
        return time.time_ns()

    def wait(self, timeout_ns: int) -> None:
        if self._interrupt is None:
            self._poll(timeout_ns)
        else:
            self._loop.run_until_complete(self._sleep(timeout_ns))

    def wake(self) -> None:
        if self._interrupt is None:
            self._woken.set()
        else:
            self._loop.call_soon_threadsafe(self._alarm.set)

    def close(self) -> None:
        """Stop waiting for the interrupt, once the application has ended. The fabric runs on."""
        if self._line is not None and self._line.cancel():
            self._loop.run_until_complete(asyncio.wait([self._line]))
        self._loop.close()

    def _line_is_high(self) -> bool:
        pending = self.read(registers.IRQ_PENDING.address)
        return bool(pending & self.read(registers.IRQ_ENABLE.address))

    def _poll(self, timeout_ns: int) -> None:
        deadline_ns = self.now_ns() + timeout_ns
        while not self._line_is_high():
            left_s = (deadline_ns - self.now_ns()) / 1e9
            if left_s <= 0 or self._woken.wait(min(left_s, _POLL_S)):
                break
        self._woken.clear()

    async def _sleep(self, timeout_ns: int) -> None:
        # PYNQ cannot withdraw a wait, so one that times out is kept for the next call.
        if self._line is None or self._line.done():
            self._line = self._loop.create_task(self._interrupt.wait())
            self._line.add_done_callback(lambda _: self._alarm.set())
        if not self._line_is_high():
            with contextlib.suppress(asyncio.TimeoutError):
                await asyncio.wait_for(self._alarm.wait(), timeout_ns / 1e9)
        self._alarm.clear()
        if self._line.done():
            self._line.result()


def _open_overlay(pynq: Any, bitstream: str, download: bool | None) -> Any:
    # Making an Overlay overwrites this name, so its own `is_loaded` is always true.
    loaded_name = pynq.PL.bitfile_name
    overlay = pynq.Overlay(bitstream, download=False)
    if download is False:
        return overlay
    digest = hashlib.sha256(Path(overlay.bitfile_name).read_bytes()).hexdigest()
    is_loaded = loaded_name == overlay.bitfile_name and _LOADED.exists()
    if download or not is_loaded or _LOADED.read_text() != digest:
        _LOADED.unlink(missing_ok=True)
        overlay.download()
        try:
            _LOADED.write_text(digest)
        except OSError as error:
            _log.warning("a restart will program the fabric again: %s", error)
    return overlay


def _map_block(pynq: Any, overlay: Any, ip: str) -> Any:
    size = 1 << registers.ADDRESS_BITS
    if ip not in overlay.ip_dict:
        raise ValueError(f"the overlay has no block named {ip!r}")
    if overlay.ip_dict[ip]["addr_range"] < size:
        raise ValueError(f"the address range of {ip!r} is too small for a node")
    return pynq.MMIO(overlay.ip_dict[ip]["phys_addr"], size)


def _open_interrupt(pynq: Any, overlay: Any, ip: str) -> Any:
    pins = [pin for pin in overlay.interrupt_pins if pin.startswith(f"{ip}/")]
    cause = "the block design connects none"
    if pins:
        try:
            return pynq.Interrupt(pins[0])
        except (OSError, RuntimeError, ValueError) as error:
            cause = str(error)
    _log.warning("%s has no usable interrupt, so it is polled: %s", ip, cause)
    return None
