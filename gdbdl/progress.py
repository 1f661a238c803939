"""A line on the terminal while work takes long, and nothing at all when it does not."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 2.0
_stage = ""


def stage(text: str) -> None:
    """Say what is being done now."""
    global _stage
    _stage = text


@contextmanager
def shown() -> Iterator[None]:
    if not os.isatty(2) or os.environ.get("TERM") == "dumb":
        yield
        return
    import signal
    import threading

    done, start = threading.Event(), time.monotonic()

    def tick() -> None:
        if done.wait(_QUIET_SECONDS):
            return
        while not done.is_set():
            os.write(2, f"\r\x1b[Kgdbdl: {_stage} ({time.monotonic() - start:.0f} s)".encode())
            done.wait(0.25)
        os.write(2, b"\r\x1b[K")

    # GDB needs its signals on its main thread. A new thread inherits the mask.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    try:
        yield
    finally:
        done.set()
        ticker.join()
