"""Messages between the command and the GDB that it starts, over a pair of private pipes."""

from __future__ import annotations

import os
import pickle
from typing import Any

VARIABLE = "GDBDL_CHANNEL"
_PROTOCOL = 4  # the two Pythons may differ


class Channel:
    def __init__(self, incoming: int, outgoing: int) -> None:
        self._incoming, self._outgoing = os.fdopen(incoming, "rb"), os.fdopen(outgoing, "wb")

    def send(self, *message: object) -> None:
        """Raises BrokenPipeError once the other end has gone."""
        pickle.dump(message, self._outgoing, _PROTOCOL)
        self._outgoing.flush()

    def receive(self) -> tuple[Any, ...] | None:
        """None once the other end has gone."""
        try:
            return tuple(pickle.load(self._incoming))
        except (EOFError, pickle.UnpicklingError):
            return None

    def close(self) -> None:
        self._incoming.close()
        try:
            self._outgoing.close()
        except BrokenPipeError:
            pass
