"""The library functions that allocate, free or never return. Those that lock are in their primitives' records."""

from __future__ import annotations

# Their size is the product of this many leading arguments. The rest are operator new.
ALLOCATORS = {"malloc": 1, "calloc": 2, "_Znwm": 1, "_Znam": 1, "_ZnwmRKSt9nothrow_t": 1, "_ZnwmSt11align_val_t": 1}
DEALLOCATORS = frozenset({"free", "cfree", "_ZdlPv", "_ZdlPvm", "_ZdaPv", "_ZdaPvm", "_ZdlPvmSt11align_val_t"})

_NEVER_RETURN = frozenset(
    {"abort", "exit", "_exit", "_Exit", "quick_exit", "pthread_exit", "thrd_exit", "err", "errx", "_Unwind_Resume"}
    | {"__assert_fail", "__assert_perror_fail", "__stack_chk_fail", "__fortify_fail", "__chk_fail"}
    | {"longjmp", "_longjmp", "siglongjmp", "__longjmp_chk", "__pthread_unwind_next", "_ZSt9terminatev"}
    | {"__cxa_bad_cast", "__cxa_bad_typeid", "__cxa_throw_bad_array_new_length"}
)


def never_returns(name: str) -> bool:
    return name in _NEVER_RETURN or throws(name)


def throws(name: str) -> bool:
    return name in ("__cxa_throw", "__cxa_rethrow") or (name.startswith(("_ZSt", "_ZNSt")) and "__throw_" in name)


def is_modelled(name: str) -> bool:
    return name in ALLOCATORS or name in DEALLOCATORS or never_returns(name)
