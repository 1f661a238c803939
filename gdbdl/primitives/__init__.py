"""One record for each thing that a thread can wait for. Nothing outside this package tests a primitive's name.

`catalogue` gathers them. A record from elsewhere needs only the names that are exported here.
"""

from __future__ import annotations

TYPE_CHECKING = False  # `gdbdl run` imports `declared` before it starts its command, which the model would delay
if TYPE_CHECKING:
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


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'gdbdl.primitives' has no attribute {name!r}")
    from gdbdl import model
    from gdbdl.primitives import record, view

    return next(getattr(home, name) for home in (model, record, view) if hasattr(home, name))
