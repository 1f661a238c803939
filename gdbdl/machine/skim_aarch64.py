"""What aarch64 code calls and refers to, from its raw words. `ir` describes these functions."""

from __future__ import annotations

import struct
from collections.abc import Iterator

from gdbdl.machine.ir import MASK, Expression, Skim, Transfer

_BTI_C, _BR_X17 = 0xD503245F, 0xD61F0220


def _words(data: bytes) -> tuple[int, ...]:
    return struct.unpack_from(f"<{len(data) // 4}I", data)


def skim(data: bytes, address: int) -> Skim:
    targets = {(target, is_call) for _, target, is_call in transfers(data, address)}
    swaps = any(word & 0x3FA07C00 == 0x08A07C00 for word in _words(data))
    return Skim(targets, has_return(data), has_indirect(data), swaps)


def _by_register(data: bytes) -> set[int]:
    return {word >> 21 & 3 for word in _words(data) if word >> 25 == 0x6B}  # br, blr and ret are 0, 1 and 2


def has_return(data: bytes) -> bool:
    return 2 in _by_register(data)


def has_indirect(data: bytes) -> bool:
    return bool(_by_register(data) & {0, 1})


def transfers(data: bytes, address: int) -> Iterator[Transfer]:
    for index, word in enumerate(_words(data)):
        if word >> 26 & 31 == 5:  # b and bl
            inside = 4 * (index + (word & 0x1FFFFFF) - (word & 0x2000000))
            if not 0 <= inside < len(data):
                yield address + 4 * index + 4, address + inside & MASK, bool(word >> 31)


def references(data: bytes, address: int) -> set[Expression]:
    found: set[Expression] = set()
    pages: dict[int, int] = {}  # by the register that adrp put it in
    for index, word in enumerate(_words(data)):
        if word >> 24 & 31 == 0x10:  # adr and adrp
            here, distance = address + 4 * index, (word >> 3 & 0xFFFFC | word >> 29 & 3) - (word >> 3 & 0x100000)
            if word >> 31:
                pages[word & 31] = (here >> 12) + distance << 12
            else:
                found.add(here + distance)
        elif word >> 22 in (0x244, 0x3E5) and (page := pages.get(word >> 5 & 31)) is not None:  # add and ldr
            offset = word >> 10 & 0xFFF
            found.add(page + offset if word >> 22 == 0x244 else ("load", page + 8 * offset, 8))
    return found


def stub_slot(data: bytes, address: int) -> int | None:
    words = _words(data[:24])
    start = words[:1] == (_BTI_C,)
    if _BR_X17 not in words[start + 3 : start + 5] or words[start] & 0x9F00001F != 0x90000010:  # adrp x16
        return None
    return next((each[1] for each in references(data[: 4 * start + 8], address) if isinstance(each, tuple)), None)
