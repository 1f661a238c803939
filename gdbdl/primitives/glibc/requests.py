"""glibc's waits for a count of outstanding requests to reach zero (sysdeps/nptl/aio_misc.h, gai_misc.h).

A count of 1 looks like pthread_once and one of 2 like a contended mutex, so these are told by the function that waits.
"""

from __future__ import annotations

from gdbdl.model import Wait
from gdbdl.primitives import futex
from gdbdl.primitives.record import Primitive
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView

_FUNCTIONS = ("lio_listio", "aio_suspend", "aio_misc_wait", "getaddrinfo_a", "gai_suspend")


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    assert call.futex
    if not call.inside(*_FUNCTIONS) or call.inside("mutex_", "lll_lock_wait"):
        return None
    lock = futex.event(call.futex, view)._replace(noun="count of outstanding requests")
    return Decoded(lock, Wait(lock.id, timed=call.futex.timed, outside="the end of those requests"))


PRIMITIVE = Primitive(futex.TRAITS, decode, libc="glibc")
