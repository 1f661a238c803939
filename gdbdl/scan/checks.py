"""Runs the checks on a walked program."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence

from gdbdl.graph.cycles import knots
from gdbdl.primitives.record import Catalogue
from gdbdl.records import NamedTuple
from gdbdl.scan.contexts import Contexts
from gdbdl.scan.faults import Fault
from gdbdl.scan.inversions import Inversions
from gdbdl.scan.leaks import INLINED, Leaks
from gdbdl.scan.loader import is_system_object
from gdbdl.scan.names import Basis, Name
from gdbdl.scan.nestings import Nesting, find_nestings, in_contexts, with_names
from gdbdl.scan.program import Program
from gdbdl.scan.relocks import find_relocks
from gdbdl.scan.summaries import Summaries

_FOREIGN = "it lies wholly in a system library. Name that after the program to have it count"


class Outcome(NamedTuple):
    faults: Sequence[Fault]
    crowded: set[int]  # functions that wait for more locks than were kept
    is_complete: bool  # every cycle was tried


def check(program: Program, catalogue: Catalogue) -> Outcome:
    leaks, summaries, contexts = Leaks(program, catalogue), Summaries(program), Contexts(program)
    local = find_nestings(program, summaries, leaks.is_leaked)
    named = [each for nesting in local for each in with_names(program, nesting)]
    suspects = [each for each in named if each.is_relock] + _on_cycles([each for each in named if not each.is_relock])
    nestings = _without_copies([each for nesting in suspects for each in in_contexts(contexts, nesting)])

    leaked = {fault.sides[0][0].hold.trail for fault in leaks.faults if fault.doubt in ("", INLINED)}
    # What follows from a leak in the same function is no finding of its own.
    nestings = [each for each in nestings if each.trails[0] not in leaked]
    again = (each for each in nestings if each.is_relock)
    inversions = Inversions()
    inversions.search([each for each in nestings if not each.is_relock])
    faults = [*inversions.faults, *find_relocks(program, catalogue, again, leaks), *leaks.faults]
    faults = [each._replace(doubt=each.doubt or _FOREIGN) if _is_foreign(program, each) else each for each in faults]
    return Outcome(faults, summaries.crowded, inversions.is_complete)


def _is_foreign(program: Program, fault: Fault) -> bool:
    """Whether none of it is in the user's code. It must not fail the build of every program that uses the library."""
    sides = [side for places in fault.sides for side in places]
    sites = (site for side in sides for site in (*side.hold.trail, *(side.want.trail if side.want else ())))
    images = map(program.binary.image_at, sites)
    return all(image and image not in program.binary.named and is_system_object(image.path) for image in images)


def _on_cycles(nestings: Sequence[Nesting]) -> list[Nesting]:
    """By the coarsest of their names, so that nothing that callers could add makes a cycle of the others."""
    groups: dict[Hashable, Hashable] = {}

    def group(name: Name) -> Hashable:
        found: Hashable = name.parts[0]
        while groups.get(found, found) != found:
            found = groups[found]
        return found

    usable = [each for each in nestings if each.hold.name.basis and each.want.name.basis]
    names = list(dict.fromkeys(taken.name for each in usable for taken in (each.hold, each.want)))
    unsure = {name.offset for name in names if name.basis == Basis.OFFSET}
    first: dict[Hashable, Name] = {}
    for name in names:
        for alias in (name.key, *([(name.offset,)] if name.offset in unsure else [])):
            groups[group(name)] = group(first.setdefault(alias, name))
    successors: dict[Hashable, list[Hashable]] = defaultdict(list)
    for each in usable:
        successors[group(each.hold.name)].append(group(each.want.name))
    knot_of = {node: number for number, knot in enumerate(knots(successors)) for node in knot}
    return [each for each in usable if knot_of.get(group(each.hold.name), -1) == knot_of.get(group(each.want.name))]


def _without_copies(nestings: Sequence[Nesting]) -> list[Nesting]:
    """A function that was inlined everywhere is judged in those places, with its callers' locks and arguments."""

    def locks(nesting: Nesting) -> Hashable:
        return nesting.hold.name.parts[:1], nesting.want.name.parts[:1]

    used = {locks(each) for each in nestings if not each.context.is_unused}
    return [each for each in nestings if not each.context.is_unused or locks(each) not in used]
