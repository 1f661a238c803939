"""Objects that have no debug info, as a distribution's programs do.

GDB would take longer to start than the whole diagnosis, and could add only the plain forms of their names.
"""

from __future__ import annotations

import re

from gdbdl.elf.file import ElfFile

_NESTED = re.compile(r"_ZNK?(St)?")
_LENGTH = re.compile(r"[1-9]\d{0,2}")
_RUST_HASH = re.compile(r"h[0-9a-f]{16}")


def has_debug_info(file: ElfFile) -> bool:
    return ".debug_info" in file.sections or ".zdebug_info" in file.sections


def plain_name(symbol: str) -> str | None:
    """As GDB would give it, less the parameters. None unless it is C's, or C++'s with no template or operator."""
    if not (symbol.isascii() and symbol.isidentifier()) or symbol.startswith(("_R", "_D")):
        return None
    if not symbol.startswith("_Z"):
        return symbol
    nested = _NESTED.match(symbol)
    parts, rest = ["std"] if nested and nested[1] else [], symbol[nested.end() if nested else 2 :]
    while (nested or not parts) and (length := _LENGTH.match(rest)):
        end = length.end() + int(length[0])
        if end > len(rest):
            return None
        parts, rest = [*parts, rest[length.end() : end]], rest[end:]
    if not parts or _RUST_HASH.fullmatch(parts[-1]) or any(part.startswith("_GLOBAL_") for part in parts):
        return None
    if nested and rest[:2] in ("C1", "C2", "D0", "D1", "D2"):
        parts, rest = [*parts, parts[-1] if rest[0] == "C" else f"~{parts[-1]}"], rest[2:]
    is_whole = rest.startswith("E") if nested else not rest.startswith(("I", "B"))
    return "::".join(parts) if is_whole else None
