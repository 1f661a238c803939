"""One record for each thing that a thread can wait for. Nothing outside this package tests a primitive's name.

`catalogue` gathers them. A record from elsewhere needs only the names that are exported here.
"""

from gdbdl.model import Traits
from gdbdl.primitives.record import ACQUIRE, RELEASE, Effect, Primitive
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, new_lock, waiting

__all__ = [
    "ACQUIRE",
    "RELEASE",
    "BlockedCall",
    "Decoded",
    "Effect",
    "Primitive",
    "ProcessView",
    "Traits",
    "new_lock",
    "waiting",
]
