"""Copies of an x86-64 program with one call to unlock blanked out. objdump finds the calls, not gdbdl."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

from tests.harness import needs, run

_FUNCTION = re.compile(r"([0-9a-f]+) <(.+)> \(File Offset: (0x[0-9a-f]+)\):")
_UNLOCK = re.compile(r" *([0-9a-f]+):\t(call|jmp) +[0-9a-f]+ <pthread_(mutex|rwlock)_unlock@plt>")
_SUCCEED = b"\x31\xc0"  # xor eax, eax
_NOP, _RETURN = b"\x0f\x1f\x00", b"\xc3\x66\x90"


class Unlock(NamedTuple):
    address: int
    offset: int  # in the file
    function: str
    is_tail: bool


def unlock_calls(program: Path) -> list[Unlock]:
    listing = run([needs("objdump", "binutils"), "-dF", "--no-show-raw-insn", program]).stdout
    found, function, shift = [], "", 0
    for line in listing.splitlines():
        if start := _FUNCTION.match(line):
            function, shift = start[2], int(start[3], 16) - int(start[1], 16)
        elif call := _UNLOCK.match(line):
            found.append(Unlock(int(call[1], 16), int(call[1], 16) + shift, function, call[2] == "jmp"))
    return found


def blanked(program: Path, call: Unlock) -> bytes:
    data = bytearray(program.read_bytes())
    data[call.offset : call.offset + 5] = _SUCCEED + (_RETURN if call.is_tail else _NOP)
    return bytes(data)
