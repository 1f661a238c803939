"""A read-only address space, cached by page so that one analysis sees one state of each page."""

from __future__ import annotations

import struct
from collections.abc import Callable

PAGE = 4096
MAX_READ = 1 << 29  # above any real symbol table; a length from the target is never trusted further
_UNCACHED_FROM = 32 * PAGE


class Memory:
    def __init__(self, fetch: Callable[[int, int], bytes | None], word: int = 8) -> None:
        """`fetch(address, size)` gives the bytes, fewer where they end, or None."""
        self.fetch = fetch
        self.word = word
        self.pages: dict[int, bytes] = {}
        self._ahead: dict[int, bytes] = {}

    def page(self, base: int) -> bytes:
        """The page at `base`: short or empty where memory is missing."""
        data = self.pages.get(base)
        if data is None:
            data = self._ahead.pop(base, None) or (self.fetch(base, PAGE) if 0 <= base < 1 << 63 else None)
            data = self.pages[base] = data or b""
        return data

    def read_ahead(self, start: int, end: int) -> None:
        """Keep these pages as they are now. Only those that are then asked for join `pages`, and so a capture."""
        start &= -PAGE
        data = (self.fetch(start, end - start + PAGE - 1 & -PAGE) if end <= 1 << 62 else None) or b""
        self._ahead.update((start + at, data[at : at + PAGE]) for at in range(0, len(data), PAGE))

    def read(self, address: int, size: int) -> bytes | None:
        """All of the bytes, or None."""
        offset = address % PAGE
        if offset + size <= PAGE:
            data = self.page(address - offset)[offset : offset + size]
        else:
            data = self.read_some(address, size)
        return data if len(data) == size else None

    def read_some(self, address: int, size: int) -> bytes:
        """As many of the bytes as come before a gap."""
        if not (0 <= size <= MAX_READ and 0 <= address < (1 << 63) - size):
            return b""
        if size >= _UNCACHED_FROM:
            return self.fetch(address, size) or b""
        offset = address % PAGE
        pages = []
        for base in range(address - offset, address + size, PAGE):
            pages.append(self.page(base))
            if len(pages[-1]) < PAGE:
                break
        return b"".join(pages)[offset : offset + size]

    def integer(self, address: int, size: int) -> int | None:
        offset = address % PAGE
        data = self.pages.get(address - offset, b"")[offset : offset + size]
        whole = data if len(data) == size else self.read(address, size)
        return None if whole is None else int.from_bytes(whole, "little")

    def pointer(self, address: int) -> int | None:
        return self.integer(address, self.word)

    def pointers(self, address: int, count: int) -> tuple[int, ...]:
        """Up to `count` words."""
        data = self.read_some(address, count * self.word)
        return struct.unpack_from(f"<{len(data) // self.word}{'Q' if self.word == 8 else 'I'}", data)

    def unpack(self, layout: str, address: int) -> tuple[int, ...] | None:
        data = self.read(address, struct.calcsize(layout))
        return None if data is None else struct.unpack(layout, data)

    def forget(self, address: int, size: int) -> None:
        for base in range(address - address % PAGE, address + size, PAGE):
            self.pages.pop(base, None)
            self._ahead.pop(base, None)
