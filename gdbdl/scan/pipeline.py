"""A scan from beginning to end."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import NamedTuple

from gdbdl import progress
from gdbdl.errors import GdbdlError
from gdbdl.primitives import declared
from gdbdl.primitives.catalogue import catalogue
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
from gdbdl.scan.mangling import constructed_class, enclosing_class
from gdbdl.scan.models import Model, find_models
from gdbdl.scan.names import Namer
from gdbdl.scan.outline import Effect
from gdbdl.scan.program import Program
from gdbdl.scan.remote import RemoteDebugInfo
from gdbdl.scan.result import Coverage, Scan
from gdbdl.scan.vtables import Vtables
from gdbdl.scan.walk import Surroundings
from gdbdl.scan.workers import Workers
from gdbdl.symbols.gdb_process import Gdb

_POINTER_DEPTH = 3  # calls between a function and a call through a pointer, up to which that is looked for
_SPARE_CODE = 192 << 10  # bytes that are walked although they lead to no lock by name; or a tenth of those that do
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
    relevant = graph.locking | graph.reaching(indirect, _POINTER_DEPTH) | graph.reaching(graph.having("start", "join"))
    relevant |= graph.reaching(graph.having("initialise", "make"), _POINTER_DEPTH)
    try:
        world = Surroundings(
            Decoder(binary), models, graph.locking, relevant, any(each.is_slow_path for each in models.values())
        )
    except ImportError:
        raise GdbdlError("Capstone 5 is missing", "`pip install 'capstone>=5,<6'` brings it.") from None
    with Workers(world, graph, jobs) as workers:
        workers.walk(graph.with_helpers(_essential(binary, graph)))
        spare = max(_SPARE_CODE, sum(graph.nodes[each].size for each in graph.locking) // 10)
        extra = graph.within(
            (each for each in _useful(graph, workers, relevant) if each not in workers.outlines), spare
        )
        workers.walk(graph.with_helpers(extra) - workers.outlines.keys())
        for _ in range(_ROUNDS):
            progress.stage("following calls through pointers")
            namer = Namer(binary, workers.outlines, Classes(binary, workers.outlines, vtables), info)
            resolution = Resolver(binary, graph, models, workers.outlines, namer, vtables).resolve()
            if not _walk_again(binary, graph, models, workers, resolution):
                break
    return Program(binary, graph, models, workers.outlines, namer, resolution), resolution


def _essential(binary: Binary, graph: CallGraph) -> set[int]:
    """What locks, what says which mutexes are recursive, and what starts threads."""
    if not graph.locking:
        return set()
    found = graph.locking | graph.reaching(graph.having("initialise", "make", "start"), 1)
    found |= graph.reaching(graph.having("set-type", "make"), 3)
    classes = {enclosing_class(name) for function in graph.locking for name in binary.names(function)} - {None}
    found.update(each for each in graph.nodes if any(constructed_class(n) in classes for n in binary.names(each)))
    return found


def _useful(graph: CallGraph, workers: Workers, relevant: set[int]) -> Iterator[int]:
    """The rest, best first: what may lock through a pointer while a lock is held, what sets such pointers, and all."""
    calls = (call for outline in workers.outlines.values() for call in outline.calls if call.held)
    frontier = {call.target for call in calls if isinstance(call.target, int)} & relevant
    for _ in range(_POINTER_DEPTH):
        yield from sorted(frontier)
        frontier = {callee for each in frontier for callee in graph.nodes[each].callees} & relevant
    yield from sorted({each for function in graph.locking for each in graph.referrers.get(function, ())})
    if graph.locking:
        yield from sorted(relevant)
        yield from graph.nodes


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
