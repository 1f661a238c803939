"""glibc's bare internal locks, which record no owner: malloc's arenas, the time zone, atfork handlers and so on."""

from __future__ import annotations

import re

from gdbdl.model import Traits
from gdbdl.primitives.glibc import mutex
from gdbdl.primitives.record import WORD, Primitive
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, Watch, new_lock, unreadable, waiting

_HEAP_SIZE = 64 << 20  # every arena but the main one starts a heap that is aligned to this, after a small header
_MALLOC = r"^(malloc|calloc|realloc|c?free|memalign|posix_memalign|aligned_alloc|mallinfo|_?int_(malloc|free))"
_GUARDED = {  # what a lock guards, by the function that wants it
    _MALLOC: "malloc's arena lock",
    r"localtime|gmtime|tzset|mktime|timegm|^ctime|strftime|tz_convert": "libc's time zone lock (tzset_lock)",
    r"syslog|openlog|closelog": "libc's syslog lock",
    r"setenv|putenv|clearenv": "libc's environment lock",
    r"^s?rand(om)?$|initstate|setstate": "libc's random number lock",
    r"atexit|^exit$|cxa_finalize": "libc's exit handler lock",
    r"^fork$|register_atfork": "libc's fork handler lock (atfork_lock)",
    r"setlocale|newlocale|iconv|gconv": "libc's locale lock",
    r"^get(pw|gr|host|serv|addrinfo)|nss_": "libc's name service lock",
    r"pthread_create|pthread_join|set.*[ug]id": "libc's thread list lock",
}

TRAITS = Traits(
    "libc", "", cure="Call only async-signal-safe functions in a signal handler, and in a child between fork and exec."
)
_ARENA = TRAITS._replace(name="malloc")


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    futex = call.futex
    assert futex
    if futex.value != 2 or futex.timed or futex.command or not futex.private:
        return None
    fields = mutex.read(view, futex.address)
    starts_heap = (
        futex.address % _HEAP_SIZE in (32, 48) and view.memory.pointer(futex.address & -_HEAP_SIZE) == futex.address
    )
    if not (call.inside("lll_lock_wait_private") or starts_heap):
        in_libc = view.in_libc(futex.address) and not call.inside("mutex_")
        if not in_libc or not fields or fields.looks_held:
            return None
    functions = [*sorted(call.functions), call.stack.entry()[0]]
    patterns = (pattern for pattern in _GUARDED if any(re.search(pattern, name) for name in functions))
    pattern = _MALLOC if starts_heap or _is_main_arena(view, futex.address) else next(patterns, "")
    name = _GUARDED.get(pattern) or "a lock inside libc" + (f", wanted by {functions[-1]}()" if functions[-1] else "")
    word = view.memory.integer(futex.address, 4)
    if word is None:
        return waiting(unreadable(futex.address, TRAITS)._replace(name=name), call)
    lock = new_lock(futex.address, _ARENA if pattern == _MALLOC else TRAITS, name=name, holds=1, busy=not word)
    return waiting(lock, call, taken_by=WORD, watch=Watch(0xFFFFFFFF), held_inside=pattern or "$^")


def _is_main_arena(view: ProcessView, address: int) -> bool:
    """An empty bin points just before itself, and of the last ones some are always empty."""
    word = view.arch.word
    bins = view.memory.pointers(address + 200 * word, 64)
    return sum(value == address + (198 + index) * word for index, value in enumerate(bins)) >= 8


PRIMITIVE = Primitive(TRAITS, decode, libc="glibc", variants=(_ARENA,))
