"""pthread_spinlock_t. Its waiter makes no system call, so it is known by where it runs."""

from __future__ import annotations

from gdbdl.elf.module import Module
from gdbdl.model import Lock, Traits, Wait
from gdbdl.primitives.record import ACQUIRE, RELEASE, RUNNING, TRY, Primitive
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, new_lock

FUNCTION = "pthread_spin_lock"

TRAITS = Traits("spinlock", "spinlock", cure="Never block or take another lock while holding a spinlock.")


def is_used_by(module: Module) -> bool:
    if not module.is_static:
        return not module.is_runtime and module.imports(FUNCTION)
    if module.has_names:
        return module.symbol(FUNCTION) is not None
    from gdbdl.elf.signatures import has_spin_loop

    return any(has_spin_loop(text) for _, text in module.code())


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    if FUNCTION not in call.functions or not call.arguments:
        return None
    lock = peek(view, call.arguments[0])
    return lock and Decoded(lock, Wait(lock.id, spins=True), TRAITS.name)


def peek(view: ProcessView, address: int) -> Lock | None:
    fields = view.memory.unpack("<i", address)
    # glibc on x86 counts down from 1. Everywhere else, zero is free.
    counts_down = view.libc == "glibc" and view.arch.link is None
    if not fields or (fields[0] > 0 if counts_down else fields[0] == 0):
        return None
    return new_lock(address, TRAITS, holds=1)


PRIMITIVE = Primitive(
    TRAITS,
    decode,
    {FUNCTION: ACQUIRE, "pthread_spin_trylock": TRY, "pthread_spin_unlock": RELEASE},
    calls=frozenset({RUNNING}),
    peek=peek,
    standard=True,
)
