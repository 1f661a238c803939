"""Locks with readers whose state cannot be read, so that only the threads' code says how they are held."""

from __future__ import annotations

from gdbdl.holders.claims import related
from gdbdl.holders.search import Search
from gdbdl.model import Lock
from gdbdl.primitives.view import Decoded

_EVERY_THREAD = 1 << 30  # a count that no claims add up to, so that the search goes on to the end


def with_count(search: Search, decoded: Decoded, has_waiting_writer: bool) -> Lock:
    """The lock, with the mode and the number of holds that its certain holders have."""
    written, read = decoded.lock, decoded.lock._replace(mode="read", holds=_EVERY_THREAD)
    claims = search.run([decoded._replace(lock=read)], {})[read.id]
    writers = [found for each in search.lock_sets.values() for found in related(each, written, decoded.taken_by)[0]]
    # Readers wait for nothing but a writer, which either holds the lock or is ahead of them.
    if not has_waiting_writer or any(found.grade != "possible" for found in writers):
        return written
    if certain := sum(claim.depth for claim in claims if claim.grade == "certain"):
        return read._replace(holds=certain)
    return written._replace(doubt="its holders are not counted, and no thread is sure to be one")
