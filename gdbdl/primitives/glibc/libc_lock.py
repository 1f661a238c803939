"""glibc's bare internal locks, which record no owner: malloc's arenas, the time zone, atfork handlers and so on."""

from __future__ import annotations

import re

from gdbdl.model import Traits
from gdbdl.primitives.glibc import mutex
from gdbdl.primitives.record import WORD, Primitive
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, Watch, new_lock, unreadable, waiting

# malloc/arena.c: every arena but the main one follows the heap_info at the start of a heap, which points at it.
_HEAP_ALIGNMENT = 64 << 20
_HEAP_INFO_SIZES = (32, 48)  # it grew in 2.35
# malloc/malloc.c: these words of struct malloc_state lie among its last bins, whatever the version.
_LATE_BINS, _BINS_READ, _CHUNK_HEADER, _EMPTY_BINS = 200, 64, 2, 8
_MALLOC = (
    r"^(malloc|calloc|realloc|c?free|memalign|posix_memalign|aligned_alloc|p?valloc|mall(info|opt)|_?int_(malloc|free))"
)
_HOLDS_ARENAS = rf"{_MALLOC}|^fork$"  # fork takes them all, so that the child gets a heap that is whole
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
    if futex.value != mutex.CONTENDED or futex.timed or futex.command or not futex.private:
        return None
    fields = mutex.read(view, futex.address)
    is_mutex = call.inside("mutex_") or bool(fields and fields.looks_held)
    is_arena = _starts_heap(view, futex.address) or (not is_mutex and _is_main_arena(view, futex.address))
    is_libcs = view.in_libc(futex.address) and fields and not is_mutex
    if not (call.inside("lll_lock_wait_private") or is_arena or is_libcs):
        return None
    functions = [*sorted(call.functions), call.stack.entry()[0]]
    patterns = (pattern for pattern in _GUARDED if any(re.search(pattern, name) for name in functions))
    pattern = _MALLOC if is_arena else next(patterns, "")
    name = _GUARDED.get(pattern) or "a lock inside libc" + (f", wanted by {functions[-1]}()" if functions[-1] else "")
    word = view.memory.integer(futex.address, 4)
    if word is None:
        return waiting(unreadable(futex.address, TRAITS)._replace(name=name), call)
    traits, holders = (_ARENA, _HOLDS_ARENAS) if pattern == _MALLOC else (TRAITS, pattern)
    lock = new_lock(futex.address, traits, name=name, holds=int(bool(word)), busy=not word)
    return waiting(lock, call, taken_by=WORD, watch=Watch(0xFFFFFFFF), held_inside=holders or "$^")


def _starts_heap(view: ProcessView, address: int) -> bool:
    return address % _HEAP_ALIGNMENT in _HEAP_INFO_SIZES and view.memory.pointer(address & -_HEAP_ALIGNMENT) == address


def _is_main_arena(view: ProcessView, address: int) -> bool:
    """An empty bin points just before itself, and of the last ones some are always empty."""
    word, first = view.arch.word, address + _LATE_BINS * view.arch.word
    bins = view.memory.pointers(first, _BINS_READ)
    return sum(value == first + (index - _CHUNK_HEADER) * word for index, value in enumerate(bins)) >= _EMPTY_BINS


PRIMITIVE = Primitive(TRAITS, decode, libc="glibc", variants=(_ARENA,))
