"""What library functions do to locks, by name. The first argument is always the lock."""

from __future__ import annotations

import re
from typing import Literal, NamedTuple

from gdbdl.model import Mode


class Effect(NamedTuple):
    # signal: lets a waiter on an event go on. sleep: waits for one. enter: holds the lock for as long as it runs.
    action: Literal["acquire", "release", "signal", "sleep", "enter"]
    type: str
    mode: Mode = "write"
    failure: int | None = None  # what it returns without the lock, if it can
    success: int = 0
    waits: bool = True


_EBUSY, _ETIMEDOUT = 16, 110


def _family(names: str, effect: Effect) -> dict[str, Effect]:
    return dict.fromkeys(names.split(), effect)


def _rwlock(letters: str, mode: Mode) -> dict[str, Effect]:
    acquire = Effect("acquire", "rwlock", mode)
    return {
        f"pthread_rwlock_{letters}lock": acquire,
        f"pthread_rwlock_try{letters}lock": acquire._replace(failure=_EBUSY, waits=False),
        f"pthread_rwlock_timed{letters}lock": acquire._replace(failure=_ETIMEDOUT),
        f"pthread_rwlock_clock{letters}lock": acquire._replace(failure=_ETIMEDOUT),
    }


EFFECTS: dict[str, Effect] = {
    **_family("pthread_mutex_lock mtx_lock", Effect("acquire", "mutex")),
    **_family("pthread_mutex_trylock mtx_trylock", Effect("acquire", "mutex", failure=_EBUSY, waits=False)),
    **_family(
        "pthread_mutex_timedlock pthread_mutex_clocklock mtx_timedlock", Effect("acquire", "mutex", failure=_ETIMEDOUT)
    ),
    **_family("pthread_mutex_unlock mtx_unlock", Effect("release", "mutex")),
    **_rwlock("rd", "read"),
    **_rwlock("wr", "write"),
    "pthread_rwlock_unlock": Effect("release", "rwlock"),
    "pthread_spin_lock": Effect("acquire", "spinlock"),
    "pthread_spin_trylock": Effect("acquire", "spinlock", failure=_EBUSY, waits=False),
    **_family("pthread_spin_unlock", Effect("release", "spinlock")),
    "flockfile": Effect("acquire", "stdio"),
    "ftrylockfile": Effect("acquire", "stdio", failure=_EBUSY, waits=False),
    "funlockfile": Effect("release", "stdio"),
    "__cxa_guard_acquire": Effect("acquire", "guard", failure=0, success=1),
    **_family("__cxa_guard_release __cxa_guard_abort", Effect("release", "guard")),
    **_family("pthread_once call_once", Effect("enter", "once")),
    **_family("sem_wait sem_timedwait sem_clockwait sem_trywait", Effect("sleep", "semaphore")),
    "sem_post": Effect("signal", "semaphore"),
    "pthread_barrier_wait": Effect("signal", "barrier"),
    **_family("pthread_cond_signal pthread_cond_broadcast cnd_signal cnd_broadcast", Effect("signal", "condvar")),
    **_family(
        "pthread_cond_wait pthread_cond_timedwait pthread_cond_clockwait cnd_wait cnd_timedwait",
        Effect("sleep", "condvar"),
    ),
    **_family("pthread_join thrd_join", Effect("sleep", "thread")),
}

LOCK_TYPES = frozenset(effect.type for effect in EFFECTS.values() if effect.action in ("acquire", "enter"))

# Their size is the product of this many leading arguments. The rest are operator new.
ALLOCATORS = {"malloc": 1, "calloc": 2, "_Znwm": 1, "_Znam": 1, "_ZnwmRKSt9nothrow_t": 1, "_ZnwmSt11align_val_t": 1}
DEALLOCATORS = frozenset({"free", "cfree", "_ZdlPv", "_ZdlPvm", "_ZdaPv", "_ZdaPvm", "_ZdlPvmSt11align_val_t"})

_NEVER_RETURN = frozenset(
    {"abort", "exit", "_exit", "_Exit", "quick_exit", "pthread_exit", "thrd_exit", "err", "errx", "_Unwind_Resume"}
    | {"__assert_fail", "__assert_perror_fail", "__stack_chk_fail", "__fortify_fail", "__chk_fail"}
    | {"longjmp", "_longjmp", "siglongjmp", "__longjmp_chk", "__pthread_unwind_next", "_ZSt9terminatev"}
    | {"__cxa_throw", "__cxa_rethrow", "__cxa_bad_cast", "__cxa_bad_typeid", "__cxa_throw_bad_array_new_length"}
)

# Unoptimised, std::lock's retries are too long to follow.
_STD_LOCK = re.compile(r"_ZSt4lockI(St11unique_lockI)?St\d+(?:recursive_)?(?:timed_)?mutexE?S\d*_J((?:S\d*_){0,4})EEv")


class StdLock(NamedTuple):
    mutexes: int
    guarded: bool  # it is given unique_locks: {mutex, owns}


def std_lock(name: str) -> StdLock | None:
    match = _STD_LOCK.match(name)
    return StdLock(2 + match[2].count("_"), bool(match[1])) if match else None


def never_returns(name: str) -> bool:
    return name in _NEVER_RETURN or (name.startswith(("_ZSt", "_ZNSt")) and "__throw_" in name)


def is_known(name: str) -> bool:
    return name in EFFECTS or name in ALLOCATORS or name in DEALLOCATORS or never_returns(name)
