"""What runs in the GDB that the command starts. It answers requests until the command closes the channel.

No text of the target's goes into a GDB command: files are named by descriptor, and everything else is a number.
"""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING

import gdb

from gdbdl import quick_imports
from gdbdl.debugger.debug_files import add_debug_file
from gdbdl.debugger.symbols import GdbSymbols
from gdbdl.errors import GdbdlError, explain_bug
from gdbdl.memory import Memory
from gdbdl.model import Report, Site, Stack
from gdbdl.symbols.channel import VARIABLE, Channel

if TYPE_CHECKING:
    from gdbdl.debugger.layouts import Layouts
    from gdbdl.engine.options import Options
    from gdbdl.symbols.gdb_process import GdbOptions

_SMALL_FILE = 8 << 20  # bytes. GDB reads one of less in a tenth of a second or so.


class Requests:
    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._loads: list[tuple[str, int, str | None]] = []
        self._copies: list[int] = []  # slim ones, that GDB was given in place of some of those files
        self._expanded: dict[Site, Stack] = {}

    def _run(self, command: str) -> bool:
        try:
            gdb.execute(command, to_string=True)
        except gdb.error:
            return False
        except UnicodeError:
            pass  # in what it printed
        return True

    def configure(self, debug_dirs: Sequence[str], debuginfod: bool) -> None:
        self._run(f"set debuginfod enabled {'on' if debuginfod else 'off'}")
        standard = os.environ.get("GDBDL_DEBUG_DIR") or f"{gdb.parameter('debug-file-directory')}:/usr/lib/debug"
        self._run("set debug-file-directory")
        self.add_debug_dirs([*debug_dirs, *standard.split(":")])

    def add_debug_dirs(self, added: Sequence[str]) -> None:
        folders = dict.fromkeys(filter(None, [*str(gdb.parameter("debug-file-directory") or "").split(":"), *added]))
        self._run(f"set debug-file-directory {':'.join(folder for folder in folders if folder.isprintable())}")

    def supports(self, architecture: str) -> bool:
        return self._run(f"set architecture {architecture}")

    def load(self, path: str, bias: int, debug: str | None = None, may_slim: bool = False) -> None:
        self._loads.append((path, bias, debug))
        if may_slim and not debug and (copy := _slim_copy(path)) is not None:
            self._copies.append(copy)
            path = f"/proc/self/fd/{copy}"
        before = gdb.objfiles()
        self._run(f"add-symbol-file {path} -o {bias:#x}")
        for objfile in gdb.objfiles() if debug else ():
            if debug and objfile not in before and not objfile.owner:
                add_debug_file(objfile, debug)

    def unload(self) -> None:
        vars(self).pop("_layouts", None)  # its types go with the files
        self._expanded.clear()
        self._run("core-file")
        self._drop_files()

    def _drop_files(self) -> None:
        self._run("symbol-file")
        self._loads = []
        while self._copies:
            os.close(self._copies.pop())

    def open_core(self, path: str) -> None:
        self._run(f"core-file {path}")

    def expand(self, sites: Sequence[Site]) -> list[Stack]:
        fresh = [site for site in sites if site not in self._expanded]
        self._expanded.update(zip(fresh, GdbSymbols(Memory(self._fetch)).expand(fresh)))
        import gdbdl.debugger.names  # noqa: F401 (asked for next, and the client is still at work)

        return [self._expanded[site] for site in sites]

    def name(
        self,
        wanted: Mapping[int, Sequence[int]],
        word: int,
        linked: Mapping[int, tuple[str, int]] | None = None,
        held: Collection[int] = (),
    ) -> dict[int, str]:
        """A `held` lock that a slim copy cannot name is worth reading the whole file for."""
        symbols = GdbSymbols(Memory(self._fetch, word))
        names = symbols.find(wanted, linked or {})
        if not self._copies or names.untyped.isdisjoint(held):
            return names.texts
        loads = self._loads
        self._drop_files()
        for each in loads:
            self.load(*each)
        return symbols.find(wanted, linked or {}).texts

    def layouts(self, question: str, subject: int) -> object:
        return self._layouts.answer(question, subject)

    @cached_property
    def _layouts(self) -> Layouts:
        from gdbdl.debugger.layouts import Layouts

        return Layouts()

    def _fetch(self, address: int, size: int) -> bytes | None:
        self._channel.send("read", address, size)
        reply = self._channel.receive()
        return reply[0] if reply else None

    def attach(self, pid: int) -> None:
        self._run("set libthread-db-search-path /nonexistent")
        self._run("handle SIGINT pass")  # one that arrives meanwhile is the program's, and GDB would drop it
        try:
            gdb.execute(f"attach {pid:d}", to_string=True)
        except (gdb.error, UnicodeError) as error:
            if not gdb.selected_inferior().pid:
                raise GdbdlError(f"GDB could not attach to process {pid}: {error}") from None

    def diagnose(self, options: Options, helper: GdbOptions) -> Report:
        from gdbdl.debugger.diagnose import diagnose

        try:
            return diagnose(options, helper)
        finally:
            self._run("detach")

    def save_core(self, path: str) -> bool:
        return self._run(f"generate-core-file {path}")


def _slim_copy(path: str) -> int | None:
    """A GDB may have been built with a Python that cannot make a file in memory."""
    with suppress(OSError):
        if hasattr(os, "memfd_create") and os.stat(path).st_size > _SMALL_FILE:
            from gdbdl.elf.file import ElfFile
            from gdbdl.elf.slim import slim_copy

            file = ElfFile.open(path)
            return slim_copy(file) if file else None
    return None


def serve() -> None:
    incoming, outgoing = map(int, os.environ.pop(VARIABLE).split(","))
    channel = Channel(incoming, outgoing)
    requests = Requests(channel)
    with suppress(BrokenPipeError, KeyboardInterrupt):
        channel.send("ready")
        quick_imports.install()
        while message := channel.receive():
            name, wants_answer, *arguments = message
            try:
                answer = ("done", getattr(requests, name)(*arguments))
            except GdbdlError as error:
                answer = ("error", error)
            except Exception as error:
                answer = ("error", explain_bug(error))
            if wants_answer:
                channel.send(*answer)
