"""pthread_mutex_t, and so std::mutex, mtx_t and the loader's locks (glibc: nptl/pthread_mutex_lock.c)."""

from __future__ import annotations

from typing import NamedTuple

from gdbdl.model import Lock, Traits, Wait
from gdbdl.primitives.ownership import changed_under_sleeper, overwritten, owned_by
from gdbdl.primitives.record import ACQUIRE, RELEASE, TIMED, TRY, Primitive, each
from gdbdl.primitives.view import MAX_TID, BlockedCall, Decoded, ProcessView, new_lock, unreadable, waiting
from gdbdl.target.futex import LOCK_PI, LOCK_PI2, Futex

_KINDS = ("normal", "recursive", "error-checking", "adaptive")
_ROBUST, _INHERIT, _PROTECT, _SHARED, _ELISION = 0x10, 0x20, 0x40, 0x80, 0x100
_KIND_BITS = 0x3F3
_WAITERS, _OWNER_DIED, _TID = 1 << 31, 1 << 30, (1 << 30) - 1
_INCONSISTENT = 0x7FFFFFFF  # in __owner, while the thread that got EOWNERDEAD holds it
_CEILING_SHIFT = 19
_LOADER_LOCKS = ("the loader's lock (dl_load_lock)", "the loader's list lock (dl_load_write_lock)")
_STACK_WORDS_SEARCHED = 96
_REFUSED = "the kernel refused this lock, and glibc has put the thread to sleep for good"

TRAITS = Traits(
    "mutex",
    "mutex",
    cycle_class="mutex",
    in_ledger=True,
    remarks={"cond_.*wait": "woken from a condition variable, and taking its mutex back"},
)


class Fields(NamedTuple):
    word: int
    depth: int
    owner: int
    users: int
    kind: int

    @property
    def valid(self) -> bool:
        if self.kind & ~_KIND_BITS:
            return False
        return bool(self.kind & (_ROBUST | _INHERIT)) or self.state <= 2

    @property
    def state(self) -> int:
        return self.word & (1 << _CEILING_SHIFT) - 1 if self.kind & _PROTECT else self.word

    @property
    def holder(self) -> int:
        return self.word & _TID if self.kind & (_ROBUST | _INHERIT) else self.owner

    @property
    def looks_held(self) -> bool:
        return self.valid and self.state != 0 and 0 < self.holder <= MAX_TID and 0 < self.users <= MAX_TID


def read(view: ProcessView, address: int) -> Fields | None:
    values = view.memory.unpack(view.arch.mutex_format, address)
    if not values:
        return None
    return Fields(*values[:3], *(values[:2:-1] if view.arch.mutex_kind_first else values[3:]))


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    futex = call.futex
    assert futex
    if refused := _refused_by_kernel(view, call, futex):
        remark = None if refused.doubt else _REFUSED
        return Decoded(refused, Wait(refused.id, timed=futex.timed, remark=remark), TRAITS.name)
    inherits = futex.command in (LOCK_PI, LOCK_PI2)
    if not (inherits or futex.value & _WAITERS or futex.value & (1 << _CEILING_SHIFT) - 1 == 2):
        return None
    fields = read(view, futex.address)
    # glibc makes no other untimed, private wait for 2 outside the primitives that were tried before this one.
    plain = futex.value == 2 and futex.command == 0 and not futex.timed
    if not (inherits or plain or call.inside("mutex_", "lll_lock_wait", "lll_timedlock") or (fields and fields.valid)):
        return None
    if not fields:
        return waiting(unreadable(futex.address, TRAITS), call)
    lock = _state(view, futex.address, fields)
    if lock.name:
        return waiting(lock, call, taken_by=TRAITS.name, held_inside=r"^_?dl_?(open|mopen|close|sym|vsym|addr|iterate)")
    unchecked = lock.kind == _KINDS[0] and not fields.kind & (_ROBUST | _INHERIT | _PROTECT)
    return waiting(lock, call, taken_by=TRAITS.name, unchecked=unchecked)


def peek(view: ProcessView, address: int) -> Lock | None:
    fields = read(view, address)
    return _state(view, address, fields) if fields and fields.looks_held else None


def _state(view: ProcessView, address: int, fields: Fields) -> Lock:
    lock = new_lock(address, TRAITS)
    if fields.kind == -1:
        return overwritten(lock, "it was destroyed while a thread waited for it")
    if not fields.valid:
        return overwritten(lock, "it was overwritten, or its memory was freed: what is there now is not a mutex")
    kind = fields.kind
    lock = lock._replace(
        kind=_KINDS[kind & 3],
        noun=_noun(kind),
        shared=bool(kind & _SHARED),
        state_mask=_TID | 0xFFFFFFFF << 64,  # the word and __owner
        holds=fields.depth if kind & 3 == 1 and 0 < fields.depth < 1 << 16 else 1,
        details={
            "recursion": fields.depth,
            "robust": bool(kind & _ROBUST),
            "priority": "inherit" if kind & _INHERIT else "protect" if kind & _PROTECT else None,
        },
    )
    if kind & _ROBUST:
        died = bool(fields.word & _OWNER_DIED) or fields.owner == _INCONSISTENT
        lock = lock._replace(details={**lock.details, "owner_died": died})
        if died and not fields.holder:
            return lock._replace(busy=True)  # the kernel is waking a waiter, which will get EOWNERDEAD
    if not fields.state:
        return changed_under_sleeper(view, lock._replace(holds=0), address)
    if not fields.holder:
        # The owner is stored just after the lock is taken, and never with lock elision.
        return lock if kind & _ELISION else lock._replace(busy=True)
    return owned_by(view, _named_if_loaders(view, lock, address), fields.holder)


def _noun(kind: int) -> str:
    reach = "robust" if kind & _ROBUST else "process-shared" if kind & _SHARED else None
    priority = "priority-inheriting" if kind & _INHERIT else "priority-ceiling" if kind & _PROTECT else None
    return " ".join(filter(None, (reach, priority, _KINDS[kind & 3] if kind & 3 else None, TRAITS.noun)))


def _named_if_loaders(view: ProcessView, lock: Lock, address: int) -> Lock:
    if lock.kind != "recursive" or not view.in_libc(address):
        return lock
    start, size = view.symbol("_rtld_global") or (0, 0)
    if not start <= address < start + size:
        return lock
    # They lie side by side, at an offset that changes with each build.
    step, index = view.arch.mutex_size, 0
    while index < 2 and (before := read(view, address - (index + 1) * step)) and before.valid and before.kind & 3 == 1:
        index += 1
    return lock._replace(
        name=(*_LOADER_LOCKS, "the loader's TLS lock (dl_load_tls_lock)")[index],
        noun="",
        cure="Constructors and dl_iterate_phdr() callbacks run under the loader's lock: take no other lock in them.",
    )


def _refused_by_kernel(view: ProcessView, call: BlockedCall, futex: Futex) -> Lock | None:
    """When FUTEX_LOCK_PI fails with EDEADLK or ESRCH, glibc sleeps for ever on a zero word of its own stack."""
    dummy = futex.value == 0 and futex.command not in (LOCK_PI, LOCK_PI2) and 0 <= futex.address - call.sp < 256
    if not dummy or call.inside("sem_", "cond_"):
        return None

    def is_it(address: int | None) -> bool:
        fields = read(view, address) if address and address % 4 == 0 else None
        return bool(fields and fields.valid and fields.kind & _INHERIT and 0 < fields.holder <= MAX_TID)

    function, argument = call.stack.entry()
    if function and "mutex" not in function and "mtx" not in function:
        return None
    found = {argument} if is_it(argument) else set(filter(is_it, view.memory.pointers(call.sp, _STACK_WORDS_SEARCHED)))
    # Of those that the stack points at, the ones it holds already are only the answer if there is no other.
    others = {address for address in found if address and (lock := peek(view, address)) and lock.owner != call.tid}
    address = next(iter(others or found)) if len(others or found) == 1 else None
    fields = read(view, address) if address else None
    if address and fields and (address == argument or others):
        lock = _state(view, address, fields)
        return lock._replace(details={**lock.details, "refused_by_kernel": True})
    doubt = "the kernel refused this priority-inheriting mutex, as it does in a deadlock, and glibc hides which it was"
    return new_lock(futex.address, TRAITS, doubt=doubt) if function or found else None


PRIMITIVE = Primitive(
    TRAITS,
    decode,
    {
        **each("pthread_mutex_lock mtx_lock", ACQUIRE),
        **each("pthread_mutex_trylock mtx_trylock", TRY),
        **each("pthread_mutex_timedlock pthread_mutex_clocklock mtx_timedlock", TIMED),
        **each("pthread_mutex_unlock mtx_unlock", RELEASE),
    },
    libc="glibc",
    peek=peek,
)
