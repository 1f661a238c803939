"""All the ELF objects of a target, each opened when an address first leads into it."""

from __future__ import annotations

import os
import re
from bisect import bisect_right
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Literal

from gdbdl.elf.cfi import Fde
from gdbdl.elf.module import Module
from gdbdl.memory import PAGE, Memory
from gdbdl.model import Site
from gdbdl.records import NamedTuple
from gdbdl.target.objects import loaded_objects, mappings
from gdbdl.target.snapshot import AT_PHDR, DELETED, Region, Snapshot

_MAX_MODULES_SEARCHED = 2048
_ALIAS_PREFIX = re.compile(r"^(_+(GI_+|libc_|new_|IO_(new_)?)?)(?=[a-z])")
# In a static program glibc shows by its reserved names, and these few that have no such alias.
_STATIC_LIBC = re.compile(
    r"_(?!Z|R|GLOBAL|_wrap_|_static_init|_cxx_global|_tcf|_clang|_rust).*|(start_thread|abort|raise|syscall|sysmalloc|malloc_\w+|"
    r"arena_get\w*|do_futex_wait|futex_\w+|call_init|dl_\w+|tzset_internal|pthread_\w+|sem_\w+|usleep|unlink_chunk)"
    r"(\.\w+)*"
)


class FileOptions(NamedTuple):
    """Where the user says that the target's files are."""

    program: str | None = None
    sysroot: str | None = None
    known: tuple[str, ...] = ()  # files that GDB has open already
    debuginfod: bool = False
    debug_dirs: tuple[str, ...] = ()


class Program:
    """The code of a snapshot: which object and function an address is in. What cannot be found out is None or empty."""

    def __init__(self, snapshot: Snapshot, options: FileOptions = FileOptions()) -> None:  # noqa: B008 (immutable)
        self.snapshot = snapshot
        self.arch = snapshot.arch
        self._options = options
        self.roots = (*filter(None, [options.sysroot]), *snapshot.roots)
        self.memory = Memory(self._fetch, snapshot.arch.word)  # with the code that a core leaves out
        self._objects = loaded_objects(snapshot)
        self._firsts = [regions[0] for regions in self._objects]
        self._starts = [region.start for region in self._firsts]
        self.loaded: dict[int, Module] = {}
        self.on_site: Callable[[Site], None] = lambda site: None  # is shown each, long before a report needs its line
        self._functions: dict[int, Fde | None] = {}
        self._recent: Fde | None = None
        self._names: dict[int, tuple[str, ...]] = {}

    def _fetch(self, address: int, size: int) -> bytes | None:
        data = self.snapshot.memory.read_some(address, size)
        module = None if data or size != PAGE else self.module_at(address)
        return module.constant_page(address) if module else data

    def _candidates(self, region: Region, is_program: bool) -> Iterator[str]:
        path = region.path.removesuffix(DELETED)
        if is_program and self._options.program:
            yield self._options.program
        if not path.startswith("/"):
            return
        if sysroot := self._options.sysroot:
            from gdbdl.files import resolve_in_root

            # The kernel records paths with links resolved, which a sysroot of unpacked packages may lack.
            merged = path.removeprefix("/usr") if path.startswith("/usr/") else "/usr" + path
            yield from filter(None, (resolve_in_root(sysroot, each) for each in (path, merged)))
        yield from (known for known in self._options.known if os.path.basename(known) == os.path.basename(path))
        yield from self.snapshot.files_for(region)
        if self._options.program:
            yield os.path.join(os.path.dirname(self._options.program), os.path.basename(path))
        yield from self._options.known  # under another name; the build id decides

    def _module(self, index: int) -> Module:
        region = self._firsts[index]
        if region.start not in self.loaded:
            is_program = index == self._program_index
            path = region.path.removesuffix(DELETED)
            module = Module(
                path,
                region.start,
                self.snapshot.memory,
                self._candidates(region, is_program),
                fetch=self._options.debuginfod and path.startswith("/"),
                mappings=mappings(self._objects[index]),
                debug_dirs=self._options.debug_dirs,
            )
            module.is_program = is_program
            self.loaded[region.start] = module
        return self.loaded[region.start]

    @cached_property
    def _program_index(self) -> int:
        return bisect_right(self._starts, self.snapshot.auxiliary(AT_PHDR) or 0) - 1

    @property
    def main(self) -> Module | None:
        return self._module(self._program_index) if self._program_index >= 0 else None

    def module_at(self, address: int) -> Module | None:
        index = bisect_right(self._starts, address) - 1
        module = self._module(index) if index >= 0 else None
        return module if module and address < module.end else None

    def modules(self, pattern: str = "") -> Iterator[Module]:
        """Those whose file name matches."""
        for index, region in enumerate(self._firsts[:_MAX_MODULES_SEARCHED]):
            if re.match(pattern, os.path.basename(region.path)) and self._module(index).segments:
                yield self._module(index)

    @cached_property
    def libc(self) -> Literal["glibc", "musl"] | None:
        names = [os.path.basename(region.path.removesuffix(DELETED)) for region in self._firsts]
        if any(re.fullmatch(r"libc(\.so\.6|-2\.[\d.]+so)", name) for name in names):
            return "glibc"
        if any("musl" in region.path and re.match(r"libc\.|ld-", name) for region, name in zip(self._firsts, names)):
            return "musl"
        main = self.main
        # Cross toolchains and OpenWrt install musl as plain libc.so, which is also the name of Android's.
        if (main and "ld-musl" in main.interpreter) or self.libc_symbol("_dl_debug_addr"):
            return "musl"
        if main and main.built_for_glibc:
            return "glibc"
        return "musl" if main and main.symbol("__init_tp") and main.symbol("__init_libc") else None

    def libc_symbol(self, name: str) -> tuple[int, int] | None:
        """Address and size of something that the C library or the loader defines."""
        main = self.main
        for module in [main] if main and main.is_static else self.modules(r"lib(c|pthread)[-.]|ld[-.6]"):
            if symbol := module.symbol(name):
                return symbol.address, symbol.size
        return None

    def function_at(self, pc: int) -> Fde | None:
        if pc not in self._functions:
            if not (self._recent and self._recent.start <= pc < self._recent.end):
                module = self.module_at(pc)
                self._recent = module.frame_table.find(pc) if module else None
            self._functions[pc] = self._recent
        return self._functions[pc]

    def names(self, pc: int) -> tuple[str, ...]:
        """The aliases of the function around pc, the plainest first."""
        module, function = self.module_at(pc), self.function_at(pc)
        start = function.start if function else module.function_around(pc) if module else None
        if not module or start is None:
            return ()
        if start not in self._names:
            names = module.names_at(start)
            self._names[start] = tuple(sorted(names, key=lambda name: (name.startswith("_"), len(name), name)))
        return self._names[start]

    def libc_names(self, pc: int) -> frozenset[str]:
        """The same, and again with the prefixes of glibc's internal aliases taken off."""
        names = self.names(pc)
        return frozenset(names) | {_ALIAS_PREFIX.sub("", name).partition(".")[0] for name in names}

    def in_libc(self, pc: int) -> bool:
        module = self.module_at(pc)
        if not module or not module.is_static:
            return bool(module and module.is_libc)
        return any(map(_STATIC_LIBC.fullmatch, self.names(pc)))

    def site(self, pc: int) -> Site:
        """What the ELF files say of a code address. GDB adds source lines later."""
        module = self.module_at(pc)
        if not module:
            return Site(pc)
        own = not module.is_runtime and not self.in_libc(pc)
        site = Site(pc, module.path, pc - module.bias, next(iter(self.names(pc)), None), own=own)
        self.on_site(site)
        return site

    def notes(self) -> list[str]:
        """What was wrong with the files that the analysis reached for."""
        found = []
        for module in self.loaded.values():
            if not module.is_runtime and module.debug and (other := module.debug.mismatched):
                found.append(f"{other} is the debug info of another build of {module.name}, and is not used.")
            if module.has_file or not (module.segments or module.is_program):
                continue
            if module.name == "[vdso]" or module.is_monitor:
                continue
            remedy = (
                "Name the right program after the core" if module.is_program else "Give --sysroot with the right one"
            )
            if module.mismatched:
                build = f" (build id {module.build_id.hex()})" if module.build_id else ""
                found.append(f"{module.mismatched} does not match the build that ran{build} and is not used. {remedy}.")
            else:
                found.append(f"{module.path} was not found, so names and lines may be missing. {remedy}.")
        return found
