"""Tell CPython's version and find its threads, from the dynamic symbols that even a stripped build keeps."""

from __future__ import annotations

from gdbdl.elf.module import Module
from gdbdl.memory import Memory
from gdbdl.records import NamedTuple
from gdbdl.runtimes.cpython import RUNTIME_SECTION
from gdbdl.runtimes.cpython import layout as layouts
from gdbdl.runtimes.cpython.frames import Runtime, ThreadState
from gdbdl.runtimes.cpython.layout import Layout
from gdbdl.target.program import Program

# Py_Version came with 3.11. Each earlier version is known by a function that it added.
_ADDED_IN = {"Py_NewRef": 10, "PyCMethod_New": 9, "PyConfig_Read": 8, "PyContext_New": 7}
_COOKIE = b"xdebugpy"  # _Py_DebugOffsets, at the start of _PyRuntime from 3.13, begins with this and the version


class Found(NamedTuple):
    module: Module
    version: str
    runtime: Runtime | None = None
    threads: tuple[ThreadState, ...] = ()
    obstacle: str = ""  # why it cannot be read


def locate(program: Program, module: Module, memory: Memory) -> Found:
    symbol, section = module.symbol("_PyRuntime"), module.sections.get(RUNTIME_SECTION)
    address = symbol.address if symbol else module.bias + section.address if section else 0
    minors = _minor_versions(program, module, address)
    version = f"3.{minors[0]}" if len(minors) == 1 else "3" if minors else "3.6 or older"
    if program.arch.word != 8:
        return Found(module, version, obstacle="a 32-bit build is not supported")
    supported = [found for minor in minors if (found := layouts.tables(minor, False))]
    if not supported or not address:
        return Found(module, version, obstacle=f"only 3.{layouts.OLDEST} to 3.{layouts.NEWEST} are supported")
    for layout, opcodes in supported:
        if layout.stated_free_threaded != layouts.ABSENT:
            is_free = bool(program.memory.pointer(address + layout.stated_free_threaded))
            layout, opcodes = layouts.tables(layout.minor, is_free) or (layout, opcodes)
        runtime = Runtime(memory, address, _as_stated(layout, program, address), opcodes)
        threads = runtime.threads()
        # Among several layouts, a wrong one finds no code object where a frame should have one.
        if threads and (len(minors) == 1 or any(thread.frames for thread in threads)):
            return Found(module, f"3.{layout.minor}{'t' * layout.free_threaded}", runtime, tuple(threads))
        if (
            threads == []
            and len(minors) == 1
            and program.memory.pointer(address + layout.runtime_interpreters) is not None
        ):
            return Found(module, version)  # it has not been started, or has been finalised
    return Found(module, version, obstacle="its threads are missing from memory, damaged, or laid out in another way")


def _minor_versions(program: Program, module: Module, address: int) -> list[int]:
    """Those that it may be. Only a program that embeds it and exports nothing leaves a choice."""
    if address and program.memory.read(address, len(_COOKIE)) == _COOKIE:
        return [(program.memory.pointer(address + len(_COOKIE)) or 0) >> 16 & 0xFF]
    if symbol := module.symbol("Py_Version"):
        return [int.from_bytes(module.read(symbol.address, 4), "little") >> 16 & 0xFF]
    if module.symbol("Py_Initialize"):
        return [minor for name, minor in _ADDED_IN.items() if module.symbol(name)][:1]
    return [12, 11, 10]


def _as_stated(layout: Layout, program: Program, address: int) -> Layout:
    """With the offsets that the interpreter states itself, which hold even for a patch release that moved them."""
    stated = {
        name.removeprefix("stated_"): program.memory.pointer(address + offset) or 0
        for name, offset in layout._asdict().items()
        if name.startswith("stated_") and name != "stated_free_threaded" and offset >= 0
    }
    return layout._replace(**stated)
