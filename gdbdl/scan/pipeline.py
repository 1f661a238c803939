"""A scan from beginning to end."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack

from gdbdl import progress
from gdbdl.errors import GdbdlError
from gdbdl.primitives import declared
from gdbdl.primitives.catalogue import catalogue
from gdbdl.records import NamedTuple
from gdbdl.scan import coverage, exits, values
from gdbdl.scan.binary import Binary
from gdbdl.scan.callgraph import CallGraph, closure
from gdbdl.scan.checks import check
from gdbdl.scan.classes import Classes
from gdbdl.scan.debuginfo import DebugInfo
from gdbdl.scan.describe import describe
from gdbdl.scan.flowgraph import Decoder
from gdbdl.scan.indirect import Resolution, Resolver
from gdbdl.scan.loader import load
from gdbdl.scan.models import Model, find_models
from gdbdl.scan.names import Namer
from gdbdl.scan.outline import Effect
from gdbdl.scan.program import Program
from gdbdl.scan.remote import RemoteDebugInfo
from gdbdl.scan.result import Coverage, Scan
from gdbdl.scan.selection import POINTER_DEPTH, walk_what_matters
from gdbdl.scan.vtables import Vtables
from gdbdl.scan.walk import Surroundings
from gdbdl.scan.workers import Workers
from gdbdl.symbols.gdb_process import Gdb

_EMPTY = 16  # bytes of a function that only returns
_ROUNDS = 3  # of finding that a call through a pointer takes or releases a lock


class ScanOptions(NamedTuple):
    sysroot: str | None = None
    debug_dirs: tuple[str, ...] = ()
    debuginfod: bool = False
    locks: str | None = None  # the file that declares more, if it is not to be searched for
    jobs: int = 1


def scan(paths: Sequence[str], gdb: Gdb | None, options: ScanOptions = ScanOptions()) -> Scan:  # noqa: B008
    """Scans a program or a library, with the other `paths` and the libraries that they need.

    Types and lines come from `gdb`. Raises GdbdlError for a file that cannot be scanned.
    """
    progress.stage("loading")
    standard = os.environ.get("GDBDL_DEBUG_DIR") or f"{options.sysroot or ''}/usr/lib/debug"
    loaded = load(paths, options.sysroot, (*options.debug_dirs, *standard.split(":")))
    known = catalogue(declared.load(options.locks, os.path.abspath(paths[0])))
    binary = Binary(loaded.arch, loaded.named, loaded.needed)
    with ExitStack() as cleanup:
        cleanup.callback(values.forget_atoms)
        info = RemoteDebugInfo(gdb, binary, options.debuginfod)
        cleanup.callback(info.close)
        program, resolution = _follow(binary, find_models(binary, known), info, options.jobs)
        progress.stage("looking for cycles")
        outcome = check(program, known)
        progress.stage("reading debug info")
        measured = coverage.measure(program, resolution, outcome.crowded)
        return Scan(
            program=paths[0],
            arch=binary.arch.name,
            libraries=tuple(coverage.locking_images(program)),
            findings=describe(outcome.faults, binary, known, info),
            coverage=measured,
            notes=tuple(_notes(binary, measured, loaded.missing, outcome.is_complete)),
        )


def _follow(binary: Binary, models: Mapping[int, Model], info: DebugInfo, jobs: int) -> tuple[Program, Resolution]:
    progress.stage("finding the code that locks")
    graph, vtables = CallGraph(binary, models), Vtables(binary)
    indirect = (function for function, node in graph.nodes.items() if node.indirect)
    relevant = graph.locking | graph.reaching(indirect, POINTER_DEPTH) | graph.reaching(graph.having("start", "join"))
    relevant |= graph.reaching(graph.having("initialise", "make"), POINTER_DEPTH)
    try:
        world = Surroundings(
            Decoder(binary), models, graph.locking, relevant, any(each.is_slow_path for each in models.values())
        )
    except ImportError:
        raise GdbdlError("Capstone 5 is missing", "`pip install 'capstone>=5,<6'` brings it.") from None
    with Workers(world, graph, jobs) as workers:
        walk_what_matters(binary, graph, workers, relevant)
        for _ in range(_ROUNDS):
            progress.stage("following calls through pointers")
            namer = Namer(binary, workers.outlines, Classes(binary, workers.outlines, vtables), info)
            resolution = Resolver(binary, graph, models, workers.outlines, namer, vtables).resolve()
            if not _walk_again(binary, graph, models, workers, resolution):
                break
    return Program(binary, graph, models, workers.outlines, namer, resolution), resolution


def _walk_again(
    binary: Binary, graph: CallGraph, models: Mapping[int, Model], workers: Workers, resolution: Resolution
) -> bool:
    """A call through a pointer was taken to leave locks as they are. Corrects that where it has turned out not to."""
    stale = set()
    for site, targets in resolution.resolved.items():
        # A lock that does nothing, for a program with one thread, is beside the point.
        real = [
            each for each in targets if each in models or graph.nodes[each].size > _EMPTY or graph.nodes[each].callees
        ]
        effects = [models[each].effect if each in models else workers.effects.get(each, Effect()) for each in real]
        function = binary.function_around(site)
        # One target of many that returns with a lock is not what the interface means.
        if function and effects and all(effect.changes_locks for effect in effects):
            effect = Effect(exits.settle([exit for each in effects for exit in each.exits]))
            if workers.through_pointers.setdefault(function, {}).get(site) != effect:
                workers.through_pointers[function][site] = effect
                stale.add(function)
    if stale:
        workers.walk(closure(stale, lambda each: graph.callers.get(each, ())) & workers.outlines.keys())
    return bool(stale)


def _notes(binary: Binary, seen: Coverage, missing: Sequence[str], is_complete: bool) -> Iterator[str]:
    if missing:
        yield f"Not found, so not scanned: {', '.join(missing)}. Name them after the program, or use --sysroot."
    if seen.by_offset and not binary.named[0].debug_file:
        yield "There is no debug info, so some locks are known only by their offsets. --debug-dir says where it is."
    if not is_complete:
        yield "The lock-order graph has too many cycles to try them all. The shortest were tried first."
