"""A reader of the numbers in DWARF data: fixed, LEB128, and pointers in a DW_EH_PE encoding."""

from __future__ import annotations

# Size and signedness, by the low half of a DW_EH_PE encoding (Linux Standard Base, "DWARF Extensions").
_FIXED_SIZES = {2: (2, False), 3: (4, False), 4: (8, False), 10: (2, True), 11: (4, True), 12: (8, True)}


class Malformed(Exception):
    """The data ends too soon, or is not DWARF."""


class Cursor:
    """True until its data is used up. `address` is where the data lies, for pointers that count from themselves."""

    def __init__(self, data: bytes, address: int = 0, word: int = 8) -> None:
        self.data, self.address, self.word, self.at = data, address, word, 0

    def __bool__(self) -> bool:
        return self.at < len(self.data)

    def take(self, size: int) -> bytes:
        if self.at + size > len(self.data):
            raise Malformed
        self.at += size
        return self.data[self.at - size : self.at]

    def fixed(self, size: int, signed: bool = False) -> int:
        return int.from_bytes(self.take(size), "little", signed=signed)

    def leb(self, signed: bool = False) -> int:
        value = 0
        for shift in range(0, 70, 7):
            byte = self.take(1)[0]
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                return value - (128 << shift) if signed and byte & 0x40 else value
        raise Malformed

    def encoded(self, encoding: int) -> int:
        origin = self.address + self.at if encoding & 0x70 == 0x10 else 0
        form = encoding & 15
        if form in (1, 9):
            return origin + self.leb(signed=form == 9)
        return origin + self.fixed(*_FIXED_SIZES.get(form, (self.word, False)))
