"""System V semaphores, and who maps a piece of shared memory."""

from __future__ import annotations

from gdbdl.records import NamedTuple
from gdbdl.target import procfs
from gdbdl.target.kernel import calls
from gdbdl.target.kernel.host import Host, entry
from gdbdl.target.kernel.relatives import family
from gdbdl.target.kernel.shapes import many, maybe, record
from gdbdl.target.kernel.signals import handler_among
from gdbdl.target.kernel.strangers import unreadable_near
from gdbdl.target.question import HostQuestion
from gdbdl.target.snapshot import Region

_ANONYMOUS = ("/dev/zero", "/memfd:", "/SYSV00000000", "[anon_shmem")
_GETPID, _GETVAL = 11, 12  # linux/sem.h


class Semaphore(NamedTuple):
    value: int
    last: int  # the process that last changed it
    last_lives: bool
    private: bool  # made with IPC_PRIVATE, so that no stranger can look it up
    users: tuple[int, ...]  # the processes that are likely to know it
    handler: str | None  # one by which a signal may have it posted


class Mapping(NamedTuple):
    pid: int
    address: int  # of the same byte, in that process


class Sharing(NamedTuple):
    mappings: tuple[Mapping, ...]  # the asker's among them
    outside: str | None  # who else may map it
    handler: str | None  # one by which a signal may have it changed
    anonymous: bool  # it has no name, by which a stranger could map it


def semaphore(host: Host, pid: int, identifier: int, index: int) -> Semaphore | None:
    """None if it has been removed, or may not be read."""

    def read() -> tuple[int | None, int | None, bytes]:
        value, last = (calls.semctl(identifier, index, command) for command in (_GETVAL, _GETPID))
        return value, last, procfs.read("/proc/sysvipc/sem")

    value, last, table = calls.in_namespace(pid, "ipc", read) or (None, None, b"")
    if value is None or last is None:
        return None
    private = [b"0", b"%d" % identifier] in (line.split()[:2] for line in table.splitlines())  # key, semid
    process = entry(last)
    lives = bool(process and not process.has_exited)
    users = {*host.once(family, pid), *(host.once(family, last) if lives else ())}
    return Semaphore(value, last, lives, private, tuple(sorted(users)), handler_among(host, sorted(users)))


def sharing(host: Host, pid: int, address: int) -> Sharing | None:
    """None if the memory is private."""
    regions = host.once(_shared_regions, pid)
    own = next((region for region in regions if region.start <= address < region.end), None)
    if not own:
        return None
    offset = own.offset + address - own.start
    mappings = tuple(
        Mapping(other, region.start + offset - region.offset)
        for other, region in host.once(_mapped_objects).get(own.inode, ())
        if 0 <= offset - region.offset < region.end - region.start
    )
    strangers = (unreadable_near(host, mapping.pid) for mapping in mappings)
    handler = handler_among(host, (mapping.pid for mapping in mappings))
    return Sharing(mappings, next(filter(None, strangers), None), handler, own.path.startswith(_ANONYMOUS))


def _shared_regions(host: Host, pid: int) -> list[Region]:
    return [region for region in procfs.regions(host.thread(pid)) if region.permissions.endswith("s")]


def _mapped_objects(host: Host) -> dict[str, list[tuple[int, Region]]]:
    found: dict[str, list[tuple[int, Region]]] = {}
    for pid in host.processes:
        for region in host.once(_shared_regions, pid):
            found.setdefault(region.inode, []).append((pid, region))
    return found


SEMAPHORE = HostQuestion("semaphore", semaphore, record(Semaphore, int, int, bool, bool, many(int), maybe(str)))
SHARING = HostQuestion(
    "sharing", sharing, record(Sharing, many(record(Mapping, int, int)), maybe(str), maybe(str), bool)
)
