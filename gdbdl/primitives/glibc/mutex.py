"""pthread_mutex_t, and so std::mutex, mtx_t and the loader's locks (glibc: nptl/pthread_mutex_lock.c)."""

from __future__ import annotations

from itertools import takewhile

from gdbdl.model import Lock, Traits
from gdbdl.primitives.ownership import changed_under_sleeper, overwritten, owned_by
from gdbdl.primitives.record import ACQUIRE, FUTEX_CALLS, RELEASE, TIMED, TRY, Primitive, each
from gdbdl.primitives.refused import PAUSES, decode_refused
from gdbdl.primitives.view import MAX_TID, BlockedCall, Decoded, ProcessView, new_lock, unreadable, waiting
from gdbdl.records import NamedTuple
from gdbdl.target.futex import LOCK_PI, LOCK_PI2, OWNER_DIED, TID_MASK, WAIT, WAITERS, Futex

# __kind (sysdeps/nptl/pthreadP.h)
_KINDS = ("normal", "recursive", "error-checking", "adaptive")
_TYPE, _RECURSIVE = 3, 1
_ROBUST, _INHERIT, _PROTECT, _SHARED, _ELISION, _NO_ELISION = 0x10, 0x20, 0x40, 0x80, 0x100, 0x200
_KIND_BITS = _TYPE | _ROBUST | _INHERIT | _PROTECT | _SHARED | _ELISION | _NO_ELISION
_DESTROYED = -1
# __lock and __owner (bits/struct_mutex.h)
CONTENDED = 2  # in the word of any of glibc's plain locks, once a thread has slept on it
_BELOW_CEILING = (1 << 19) - 1  # a priority ceiling is kept in the word, above PTHREAD_MUTEX_PRIO_CEILING_SHIFT
_OWNER_OFFSET = 8
_INCONSISTENT = 0x7FFFFFFF  # in __owner, while the thread that got EOWNERDEAD holds it
_MAX_DEPTH = 1 << 16
_THRD_BUSY, _THRD_TIMEDOUT = 1, 4  # <threads.h>, in musl too
_LOADER_LOCKS = (
    "the loader's lock (dl_load_lock)",
    "the loader's list lock (dl_load_write_lock)",
    "the loader's TLS lock (dl_load_tls_lock)",
)
# Parts of the names of the functions that wait for a mutex. A condition wait ends by taking its own back.
_LOCK_FUNCTIONS = ("mutex_", "mtx_", "lll_lock_wait", "lll_timedlock", "lll_clocklock", "cond_")

TRAITS = Traits(
    "mutex",
    "mutex",
    cycle_class="mutex",
    in_ledger=True,
    remarks={"cond_.*wait": "woken from a condition variable, and taking its mutex back"},
)


class Fields(NamedTuple):
    """struct __pthread_mutex_s, or whatever bytes are in its place."""

    word: int
    depth: int
    owner: int
    users: int
    kind: int

    @property
    def valid(self) -> bool:
        if self.kind & ~_KIND_BITS:
            return False
        return bool(self.kind & (_ROBUST | _INHERIT)) or self.state <= CONTENDED

    @property
    def state(self) -> int:
        return self.word & _BELOW_CEILING if self.kind & _PROTECT else self.word

    @property
    def holder(self) -> int:
        return self.word & TID_MASK if self.kind & (_ROBUST | _INHERIT) else self.owner

    @property
    def looks_held(self) -> bool:
        return self.valid and self.state != 0 and 0 < self.holder <= MAX_TID and 0 < self.users <= MAX_TID


def read(view: ProcessView, address: int) -> Fields | None:
    values = view.memory.unpack(view.arch.mutex_format, address)
    if not values:
        return None
    return Fields(*values[:3], *(values[:2:-1] if view.arch.mutex_kind_first else values[3:]))


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    if refused := decode_refused(view, call, TRAITS, lambda address: _held_with_inheritance(view, address)):
        return refused
    futex = call.futex
    if not futex or not _is_how_a_mutex_sleeps(futex):
        return None
    fields = read(view, futex.address)
    if not (fields and fields.looks_held) and not _is_lock_call(call, futex, fields):
        return None
    if not fields:
        return waiting(unreadable(futex.address, TRAITS), call)
    lock = _state(view, futex.address, fields)
    if lock.name:
        return waiting(lock, call, taken_by=TRAITS.name, held_inside=r"^_?dl_?(open|mopen|close|sym|vsym|addr|iterate)")
    unchecked = lock.kind == _KINDS[0] and not fields.kind & (_ROBUST | _INHERIT | _PROTECT)
    return waiting(lock, call, taken_by=TRAITS.name, unchecked=unchecked)


def _is_how_a_mutex_sleeps(futex: Futex) -> bool:
    if futex.command in (LOCK_PI, LOCK_PI2):
        return True
    is_contended = futex.value & WAITERS or futex.value & _BELOW_CEILING == CONTENDED
    return bool(is_contended) and (futex.timed or futex.command == WAIT)


def _is_lock_call(call: BlockedCall, futex: Futex, fields: Fields | None) -> bool:
    """For bytes that are not plainly a held mutex. Other waits use the same futex: lio_listio() counts down from 2."""
    if call.inside(*_LOCK_FUNCTIONS) or futex.command in (LOCK_PI, LOCK_PI2):
        return True
    if call.named:  # a tail call may have taken the function off the stack
        function = call.stack.entry()[0]
        return any(part in function for part in _LOCK_FUNCTIONS) or not (function or call.functions)
    # With no names, a lock that shows no owner may be anybody's. What the waiter does next will tell: see `futex`.
    return not fields or fields.kind == _DESTROYED or (fields.valid and bool(fields.holder or not fields.state))


def _held_with_inheritance(view: ProcessView, address: int) -> Lock | None:
    fields = read(view, address)
    is_held = fields and fields.valid and fields.kind & _INHERIT and 0 < fields.holder <= MAX_TID
    return _state(view, address, fields) if fields and is_held else None


def peek(view: ProcessView, address: int) -> Lock | None:
    fields = read(view, address)
    return _state(view, address, fields) if fields and fields.looks_held else None


def _state(view: ProcessView, address: int, fields: Fields) -> Lock:
    lock = new_lock(address, TRAITS)
    if fields.kind == _DESTROYED:
        return overwritten(lock, "it was destroyed while a thread waited for it")
    if not fields.valid:
        return overwritten(lock, "it was overwritten, or its memory was freed: what is there now is not a mutex")
    kind = fields.kind
    lock = lock._replace(
        kind=_KINDS[kind & _TYPE],
        noun=_noun(kind),
        shared=bool(kind & _SHARED),
        state_mask=TID_MASK | 0xFFFFFFFF << 8 * _OWNER_OFFSET,
        holds=fields.depth if kind & _TYPE == _RECURSIVE and 0 < fields.depth < _MAX_DEPTH else 1,
        details={
            "recursion": fields.depth,
            "robust": bool(kind & _ROBUST),
            "priority": "inherit" if kind & _INHERIT else "protect" if kind & _PROTECT else None,
        },
    )
    if kind & _ROBUST:
        died = bool(fields.word & OWNER_DIED) or fields.owner == _INCONSISTENT
        lock = lock._replace(details={**lock.details, "owner_died": died})
        if died and not fields.holder:
            return lock._replace(busy=True, holds=0)  # the kernel is waking a waiter, which will get EOWNERDEAD
    if not fields.state:
        return changed_under_sleeper(view, lock._replace(holds=0), address)
    if not fields.holder:
        # The owner is stored just after the lock is taken, and never with lock elision.
        return lock if kind & _ELISION else lock._replace(busy=True)
    return owned_by(view, _named_if_loaders(view, lock, address), fields.holder)


def _noun(kind: int) -> str:
    reach = "robust" if kind & _ROBUST else "process-shared" if kind & _SHARED else None
    priority = "priority-inheriting" if kind & _INHERIT else "priority-ceiling" if kind & _PROTECT else None
    return " ".join(filter(None, (reach, priority, _KINDS[kind & _TYPE] if kind & _TYPE else None, TRAITS.noun)))


def _named_if_loaders(view: ProcessView, lock: Lock, address: int) -> Lock:
    if lock.kind != "recursive" or not view.in_libc(address):
        return lock
    start, size = view.symbol("_rtld_global") or (0, 0)
    if not start <= address < start + size:
        return lock
    # They lie side by side, at an offset that changes with each build.
    before = (read(view, address - steps * view.arch.mutex_size) for steps in range(1, len(_LOADER_LOCKS)))
    index = len(list(takewhile(lambda other: other and other.valid and other.kind & _TYPE == _RECURSIVE, before)))
    return lock._replace(
        name=_LOADER_LOCKS[index],
        noun="",
        cure="Constructors and dl_iterate_phdr() callbacks run under the loader's lock: take no other lock in them.",
    )


PRIMITIVE = Primitive(
    TRAITS,
    decode,
    {
        **each("pthread_mutex_lock mtx_lock", ACQUIRE),
        "pthread_mutex_trylock": TRY,
        "mtx_trylock": TRY._replace(failure=_THRD_BUSY),
        "mtx_timedlock": TIMED._replace(failure=_THRD_TIMEDOUT),
        **each("pthread_mutex_timedlock pthread_mutex_clocklock", TIMED),
        **each("pthread_mutex_unlock mtx_unlock", RELEASE),
    },
    calls=FUTEX_CALLS | PAUSES,
    libc="glibc",
    peek=peek,
)
