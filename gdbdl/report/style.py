"""Colour for a terminal, and none for anything else."""

from __future__ import annotations

import os

from gdbdl.records import NamedTuple


class Style(NamedTuple):
    colour: bool = False

    def _paint(self, code: str, text: str) -> str:
        return f"\x1b[{code}m{text}\x1b[0m" if self.colour and text else text

    def alarm(self, text: str) -> str:
        return self._paint("1;31", text)

    def caution(self, text: str) -> str:
        return self._paint("1;33", text)

    def heading(self, text: str) -> str:
        return self._paint("1", text)

    def lock(self, text: str) -> str:
        return self._paint("36", text)

    def place(self, text: str) -> str:
        return self._paint("32", text)

    def faint(self, text: str) -> str:
        return self._paint("2", text)


def wants_colour(is_terminal: bool) -> bool:
    return is_terminal and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"
