"""How much of the locking a scan has seen. A path that is wrongly taken for impossible fails silently otherwise."""

from __future__ import annotations

from collections.abc import Container, Iterator, Sequence

from gdbdl.scan.indirect import Resolution
from gdbdl.scan.names import Basis
from gdbdl.scan.outline import Call, Effect, Hold
from gdbdl.scan.program import Program
from gdbdl.scan.result import Coverage


def measure(program: Program, resolution: Resolution, crowded: Container[int]) -> Coverage:
    effects = {address: model.effect for address, model in program.models.items() if not model.is_minor}
    effects.update((function, outline.effect) for function, outline in program.outlines.items())
    takers = {address: holds for address, effect in effects.items() if (holds := _takes(effect))}
    bases: dict[int, Basis] = {}
    for taker, holds in takers.items():
        for function, call in program.callers.get(taker, ()):
            site = call.trail[-1]
            bases[site] = max(
                bases.get(site, Basis.NONE), _basis(program, function, call, holds[0], function in takers)
            )
    seen = {site for taker in takers for site in program.graph.sites.get(taker, ())} | bases.keys()
    return Coverage(
        functions=len(program.graph.nodes),
        walked=len(program.outlines),
        incomplete=sum(not each.is_complete or function in crowded for function, each in program.outlines.items()),
        lock_calls=len(seen),
        named=sum(basis > Basis.OFFSET for basis in bases.values()),
        by_offset=sum(basis == Basis.OFFSET for basis in bases.values()),
        never_reached=len(seen) - len(bases),
        indirect_calls=resolution.sites,
        unresolved=resolution.unresolved,
    )


def _takes(effect: Effect) -> Sequence[Hold]:
    return next((exit.acquired for exit in effect.exits if exit.acquired), ())


def _basis(program: Program, function: int, call: Call, hold: Hold, is_wrapper: bool) -> Basis:
    lock = program.binding(call).lock(hold.lock)
    if is_wrapper and isinstance(lock, tuple) and lock[0].has_argument:
        return Basis.FIELD  # the calls to the wrapper are counted too, and it is there that a name can be missing
    return program.taken(function, hold._replace(lock=lock, trails=(call.trail + hold.trails[0],))).name.basis


def locking_images(program: Program) -> Iterator[str]:
    used = {image.path for each in program.graph.locking if (image := program.binary.image_at(each))}
    return (image.path for image in program.binary.images[1:] if image.path in used or image in program.binary.named)
