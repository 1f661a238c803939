"""CPython's global interpreter lock, 3.9 and later (Include/internal/pycore_gil.h).

It is a flag behind a condition variable:
{interval, last_holder, locked, switch_number, cond, mutex}. A waiter wakes every few milliseconds, only to wait again.
"""

from __future__ import annotations

from gdbdl.model import Traits, Wait
from gdbdl.primitives.glibc import condvar
from gdbdl.primitives.ownership import owned_by, pthread_tid
from gdbdl.primitives.record import Primitive
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, new_lock

_COND_SIZE = 48
_WORDS_BEFORE_COND = 4
_THREAD_STATE_WORDS = 32  # PyThreadState.thread_id moves with each release, but stays within these
_INTERPRETER_WORD = 2  # of a PyThreadState, after `prev` and `next`
_MAX_INTERPRETER_SIZE = 1 << 20
_MUSL_TID = {"x86-64": 48, "aarch64": 32}  # in struct pthread (src/internal/pthread_impl.h)
_MUSL_STACK_WORDS = 64  # as far as take_gil's own frame
_TIMEOUT = 3  # the futex call's argument. musl gives the time that is left.
_MAX_INTERVAL = 10_000_000  # nanoseconds: twice the default of sys.setswitchinterval()

TRAITS = Traits(
    "gil",
    "",
    cure="Release the GIL before blocking on a lock (Py_BEGIN_ALLOW_THREADS), and hold none while calling into Python.",
)


def recorded_tid(view: ProcessView, ident: int) -> int | None:
    """The TID, as the process knows it, behind a value of threading.get_ident(), which is a pthread_t."""
    if view.libc != "musl":
        return pthread_tid(view, ident)
    is_pthread = ident and view.arch.name in _MUSL_TID and view.memory.pointer(ident) == ident
    return view.memory.integer(ident + _MUSL_TID[view.arch.name], 4) if is_pthread else None


def _decode_glibc(view: ProcessView, call: BlockedCall) -> Decoded | None:
    assert call.futex
    found = condvar.locate(view, call) if call.futex.timed else None
    return _decode(view, call, found[0]) if found and found[1] == found[0] + _COND_SIZE else None


def _decode_musl(view: ProcessView, call: BlockedCall) -> Decoded | None:
    """A waiter sleeps on its own stack, where some frame has saved the address of the condition variable."""
    assert call.futex
    timeout = view.memory.unpack("<qq", call.arguments[_TIMEOUT]) if call.futex.timed and call.inside("cond_") else None
    if not timeout or timeout[0] or timeout[1] > _MAX_INTERVAL:
        return None
    candidates = view.memory.pointers(call.sp, _MUSL_STACK_WORDS)
    return next(filter(None, (_decode(view, call, candidate) for candidate in candidates)), None)


def _decode(view: ProcessView, call: BlockedCall, cond: int) -> Decoded | None:
    memory, word = view.memory, view.arch.word
    address = cond - _WORDS_BEFORE_COND * word
    fields = memory.pointers(address, 3)
    if len(fields) < 3 or not 0 < fields[0] < 1 << 32 or fields[2] & 0xFFFFFFFF > 1:
        return None
    state, is_locked = memory.pointers(fields[1], _THREAD_STATE_WORDS), fields[2] & 1
    holder = next((tid for tid in (recorded_tid(view, each) for each in state) if tid in view.threads), None)
    # From 3.12 a sub-interpreter may have its own, which lies in its state on the heap.
    is_main = view.defines(cond, "_PyRuntime")
    if not is_main and not (holder and 0 < address - state[_INTERPRETER_WORD] < _MAX_INTERPRETER_SIZE):
        return None
    name = "the GIL" if is_main else "a sub-interpreter's GIL"
    lock = new_lock(address, TRAITS, name=name, holds=1, state_mask=(1 << 8 * _WORDS_BEFORE_COND * word) - 1)
    # last_holder still names this thread for a moment after it has let go.
    settled = is_locked and holder and view.threads[holder] != call.tid
    lock = owned_by(view, lock, holder) if settled and holder else lock._replace(busy=bool(holder) or not is_locked)
    return Decoded(lock, Wait(lock.id, timed=True, retries=True))


PRIMITIVES = (Primitive(TRAITS, _decode_glibc, libc="glibc"), Primitive(TRAITS, _decode_musl, libc="musl"))
