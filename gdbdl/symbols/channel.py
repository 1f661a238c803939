"""Messages between the command and the GDB that it starts, over a pair of private pipes."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

VARIABLE = "GDBDL_CHANNEL"
_PROTOCOL = 4  # the two Pythons may differ
_HEADER = 4  # bytes, for the length
_TICK = 250  # milliseconds


class Channel:
    def __init__(self, incoming: int, outgoing: int, on_delay: Callable[[], None] | None = None) -> None:
        """`on_delay` is called again and again while the other end keeps this one waiting. It raises to give up."""
        self._incoming, self._outgoing, self._on_delay = incoming, outgoing, on_delay
        for descriptor in (incoming, outgoing):
            os.set_blocking(descriptor, on_delay is None)
            os.set_inheritable(descriptor, False)

    def send(self, *message: object) -> None:
        """Raises BrokenPipeError once the other end has gone."""
        import pickle  # here, since many a diagnosis needs no GDB

        if self._outgoing < 0:
            raise BrokenPipeError
        data = pickle.dumps(message, _PROTOCOL)
        rest = memoryview(len(data).to_bytes(_HEADER, "little") + data)
        while rest:
            try:
                rest = rest[os.write(self._outgoing, rest) :]
            except BlockingIOError:
                self._wait(self._outgoing)

    def receive(self) -> tuple[Any, ...] | None:
        """None once the other end has gone."""
        import pickle

        header = self._read(_HEADER)
        data = header and self._read(int.from_bytes(header, "little"))
        return tuple(pickle.loads(data)) if data else None

    def _read(self, size: int) -> bytearray | None:
        data = bytearray()
        while len(data) < size:
            try:
                if not (part := os.read(self._incoming, min(size - len(data), 1 << 16))):
                    return None
                data += part
            except BlockingIOError:
                self._wait(self._incoming)
        return data

    def _wait(self, descriptor: int) -> None:
        import select  # here, where there is time to spare

        poller = select.poll()
        poller.register(descriptor, select.POLLIN if descriptor == self._incoming else select.POLLOUT)
        while not poller.poll(_TICK) and self._on_delay:
            self._on_delay()

    def close(self) -> None:
        os.close(self._incoming)
        os.close(self._outgoing)
        self._incoming = self._outgoing = -1
