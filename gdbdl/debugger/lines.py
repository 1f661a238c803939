"""Functions, files and lines for code addresses. No frame or process is needed."""

from __future__ import annotations

import re
from contextlib import suppress

import gdb

from gdbdl.model import Site, Stack

_MAX_INLINED = 64
_SYMBOL = re.compile(r"(.+?)(?: \+ (\d+))? in section ")
_MANGLED = re.compile(r"_[ZR][A-Za-z0-9_.$]{1,4096}")
_CLONE = re.compile(r"( \[clone [^]]*\]|\.(cold|part|isra|constprop|lto_priv|llvm)\b[.\d]*|::h[0-9a-f]{16})+$")


def symbol_at(address: int) -> tuple[str, int] | None:
    """The demangled ELF symbol that covers an address, and the offset into it."""
    try:
        match = _SYMBOL.match(gdb.execute(f"info symbol {address:#x}", to_string=True))
    except (gdb.error, UnicodeError):
        return None
    return (match[1], int(match[2] or 0)) if match else None


def demangled(symbol: str) -> str:
    """Only a name that has nothing but the characters of a mangled one gets into the command."""
    with suppress(gdb.error, UnicodeError):
        if _MANGLED.fullmatch(symbol):
            return gdb.execute(f"demangle -l c++ -- {symbol}", to_string=True).strip()  # which does Rust's too
    return symbol


def plain(function: str) -> str:
    """Without its parameters, or the suffix of a compiler's copy."""
    name = _CLONE.sub("", function).removesuffix(" const")
    depth = 0
    for index in reversed(range(len(name)) if name.endswith(")") and not name.endswith("operator()") else ()):
        depth += {")": 1, "(": -1}.get(name[index], 0)
        if not depth:
            return name[:index] or name
    return name


def expand(site: Site) -> Stack:
    try:
        return _expand(site)
    except (gdb.error, RuntimeError, UnicodeError):  # damaged debug info spoils one frame
        return (site,)


def _expand(site: Site) -> Stack:
    place = gdb.find_pc_line(site.pc)
    symtab, line = place.symtab, place.line
    block = gdb.block_for_pc(site.pc) if symtab else None
    found: list[Site] = []
    callee = None
    while block and len(found) < _MAX_INLINED:
        if function := block.function:
            file = _path(symtab) if symtab else None
            # GCC splits a function, and may inline the rest back into the head, as if called where it is declared.
            is_head = function.name == callee and line in _declared_at(function)
            name, callee = plain(function.print_name), function.name
            found.append(
                site._replace(function=name, file=file, line=(file and line) or None, own=site.own and not is_head)
            )
            # The symbol of an inlined function has the place of the call.
            symtab, line = function.symtab, function.line
        block = block.superblock
    if found:
        return tuple(found)
    function_name = site.function and plain((symbol_at(site.pc) or (demangled(site.function),))[0])
    file = _path(symtab) if symtab and line else None
    return (site._replace(function=function_name, file=file, line=line if file else None),)


def _declared_at(function: gdb.Symbol) -> set[int]:
    copies = (function, gdb.lookup_global_symbol(function.name), gdb.lookup_static_symbol(function.name))
    return {0, *(copy.line for copy in copies if copy)}


def _path(symtab: gdb.Symtab) -> str | None:
    try:
        return symtab.fullname()
    except UnicodeDecodeError as error:  # GDB decodes it in the locale's encoding, and a path need not be in that
        return bytes(error.object).decode(errors="surrogateescape")
