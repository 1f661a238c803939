"""A system call's arguments come as whole registers, of which an int fills only half."""

from __future__ import annotations

from gdbdl.primitives.view import BlockedCall
from gdbdl.target.snapshot import signed


def integer(call: BlockedCall, index: int) -> int:
    return signed(call.arguments[index], 4)
