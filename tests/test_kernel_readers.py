"""What gdbdl.target.kernel reads from the kernel, about descriptors that these tests make."""

import fcntl
import os
import select
import socket
import struct
import subprocess
from contextlib import ExitStack, suppress

import pytest

from gdbdl.target.kernel import calls, descriptors, file_locks, relatives
from gdbdl.target.kernel.file_locks import END, FLOCK, OFD, POSIX, Request
from gdbdl.target.kernel.host import Host, Opener
from tests.harness import wait_for

ME = os.getpid()


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def holder(cleanup):
    """Starts a process that has these descriptors, and sleeps."""

    def start(*numbers):
        process = cleanup.enter_context(subprocess.Popen(["sleep", "3600"], pass_fds=numbers))
        cleanup.callback(process.kill)
        return process.pid

    return start


@pytest.fixture
def opened(cleanup):
    def remember(number):
        cleanup.callback(os.close, number)
        return number

    return remember


def stream(number, writing=False):
    return descriptors.stream(Host(), ME, number, writing)


def fill(number):
    os.set_blocking(number, False)
    total = 0
    with suppress(BlockingIOError):
        while True:
            total += os.write(number, bytes(4096))
    return total


@pytest.mark.parametrize("can_duplicate", [True, False], ids=["pidfd_getfd", "older kernel"])
def test_a_pipe_shows_its_ends_and_level_and_loses_nothing(holder, opened, monkeypatch, can_duplicate):
    if not can_duplicate:
        monkeypatch.setattr(calls, "duplicate", lambda *_: None)
    reading, writing = map(opened, os.pipe())
    child = holder(reading)
    assert (stream(reading).queued, stream(reading).ready, stream(writing, True).ready) == (0, False, True)
    size = fill(writing)
    full = stream(writing, True)
    assert (set(full.readers), full.writers) == ({(ME, reading), (child, reading)}, ((ME, writing),))
    assert (full.queued, full.capacity, full.ready, stream(reading).ready) == (size, size, False, True)
    assert len(os.read(reading, 2 * size)) == size


def test_a_fifo_is_known_by_its_inode(holder, opened, tmp_path):
    os.mkfifo(tmp_path / "one")
    os.link(tmp_path / "one", tmp_path / "alias")
    reading = os.open(tmp_path / "alias", os.O_RDONLY | os.O_NONBLOCK)
    child = holder(reading)
    os.close(reading)
    found = stream(opened(os.open(tmp_path / "one", os.O_WRONLY)), True)
    assert (found.kind, found.readers) == ("fifo", ((child, reading),))


@pytest.mark.parametrize("accepted", [True, False], ids=["accepted", "in the backlog"])
@pytest.mark.parametrize("family", [socket.AF_UNIX, socket.AF_INET], ids=["unix", "tcp"])
def test_a_connection_leads_to_its_peer(holder, cleanup, tmp_path, family, accepted):
    listener, client = (cleanup.enter_context(socket.socket(family)) for _ in range(2))
    listener.bind(f"\0gdbdl-test-{ME}" if family == socket.AF_UNIX else ("127.0.0.1", 0))
    listener.listen()
    client.connect(listener.getsockname())
    peer = f"@gdbdl-test-{ME}" if family == socket.AF_UNIX else "{}:{}".format(*listener.getsockname())
    assert stream(listener.fileno()).outside
    far = listener.accept()[0] if accepted else listener
    server = Opener(holder(far.fileno()), far.fileno())
    far.close()
    found = stream(client.fileno())
    assert (found.writers, found.peer, found.ready, found.timed) == ((server,), peer, False, False)
    assert stream(client.fileno(), True).ready
    wait_for(lambda: fill(client.fileno()) == 0 and not stream(client.fileno(), True).ready, "the buffers to fill")
    assert stream(client.fileno(), True).readers == (server,)


def test_a_sockets_timeout_is_seen_and_it_stays_blocking(holder, cleanup):
    near, far = map(cleanup.enter_context, socket.socketpair())
    holder(far.fileno())
    near.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", 5, 0))
    assert (stream(near.fileno()).timed, stream(near.fileno(), True).timed) == (True, False)
    assert os.get_blocking(near.fileno())


def test_an_epoll_set_lists_its_members_until_a_number_is_reused(opened, cleanup):
    (reading, writing), (other, _) = map(opened, os.pipe()), map(opened, os.pipe())
    epoll = cleanup.enter_context(select.epoll())
    epoll.register(reading, select.EPOLLIN)
    epoll.register(writing, select.EPOLLOUT)
    members = descriptors.epoll_set(Host(), ME, epoll.fileno())
    assert sorted((fd, events & 7) for fd, events in members) == [(reading, select.POLLIN), (writing, select.POLLOUT)]
    opened(os.dup(reading))
    os.dup2(other, reading)
    assert descriptors.epoll_set(Host(), ME, epoll.fileno()) is None


def lock_range(number, kind, start, length):
    fcntl.fcntl(number, fcntl.F_OFD_SETLK, struct.pack("hhqqi4x", kind, os.SEEK_SET, start, length, 0))


@pytest.mark.parametrize(
    "asked, ranges",
    [
        ((OFD, True, os.SEEK_SET, 0, 10), []),
        ((OFD, True, os.SEEK_SET, 0, 11), [(10, 19)]),
        ((POSIX, False, os.SEEK_SET, 0, 0), [(10, 19)]),
        ((POSIX, True, os.SEEK_SET, 0, 0), [(10, 19), (50, END)]),
        ((OFD, True, os.SEEK_SET, 30, -10), []),
        ((OFD, True, os.SEEK_SET, 30, -11), [(10, 19)]),
        ((OFD, True, os.SEEK_END, 10, 1), [(50, END)]),
        ((OFD, True, os.SEEK_CUR, 14, 1), [(10, 19)]),
        ((FLOCK, True), []),
    ],
)
def test_a_request_conflicts_by_range_and_mode(opened, tmp_path, asked, ranges):
    (tmp_path / "table").write_bytes(bytes(40))
    theirs, mine = (opened(os.open(tmp_path / "table", os.O_RDWR)) for _ in range(2))
    lock_range(theirs, fcntl.F_WRLCK, 10, 10)
    lock_range(theirs, fcntl.F_RDLCK, 50, 0)
    os.lseek(mine, 5, os.SEEK_SET)
    conflict = file_locks.conflict(Host(), ME, Request(mine, *asked))
    assert [(held.first, held.last) for held in conflict.blockers] == ranges


def test_shared_locks_are_told_apart_by_their_open_files(holder, opened, tmp_path):
    first, second, mine = (opened(os.open(tmp_path / "lock", os.O_RDWR | os.O_CREAT)) for _ in range(3))
    for number in (first, second, mine):
        fcntl.flock(number, fcntl.LOCK_SH)
    child = holder(second)
    conflict = file_locks.conflict(Host(), ME, Request(mine, FLOCK, True))
    found = {frozenset(held.holders) for held in conflict.blockers}
    assert found == {frozenset({(ME, first)}), frozenset({(ME, second), (child, second)})}


def test_children_are_listed_with_their_state(holder):
    living, dead = holder(), holder()
    os.kill(dead, 9)
    os.waitid(os.P_PID, dead, os.WEXITED | os.WNOWAIT)
    states = {child.pid: child.state for child in relatives.children(Host(), ME).all}
    assert states[dead] == "Z" != states[living]
    assert relatives.describe(Host(), living)[:3] == (("sleep", "3600"), "sleep", ME)
