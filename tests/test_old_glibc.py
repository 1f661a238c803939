"""The layouts of glibc before 2.25, as RHEL 7 has them, on bytes laid out from glibc 2.17's pthreadtypes.h."""

import struct

import pytest

from gdbdl.arch import I386, X86_64
from gdbdl.memory import PAGE, Memory
from gdbdl.primitives.catalogue import catalogue
from gdbdl.primitives.view import BlockedCall, ProcessView
from gdbdl.target.futex import parse_futex

LOCK, MUTEX, WAIT_PRIVATE = 0x601040, 0x601100, 0x80
BOTH = pytest.mark.parametrize("arch", [X86_64, I386], ids=lambda arch: arch.name)


def decode(arch, objects, offset, value, *functions):
    page = bytearray(PAGE)
    for address, data in objects.items():
        page[address % PAGE : address % PAGE + len(data)] = data
    memory = Memory(lambda base, _: bytes(page) if base == LOCK & -PAGE else None, arch.word)
    arguments = (LOCK + offset, WAIT_PRIVATE, value, 0)
    sleep = BlockedCall(101, "futex", arguments, parse_futex("futex", arguments), functions=frozenset(functions))
    sleep = sleep._replace(named=bool(functions))
    return catalogue().decode(ProcessView(arch, memory, {tid: tid for tid in (100, 101, 102)}, 100), sleep)


def rwlock(arch, wakeups, readers=0, readers_queued=0, writers_queued=0, writer=0, flags=0):
    head = struct.pack("<6I", 0, readers, wakeups, wakeups, readers_queued, writers_queued)
    return head + (struct.pack("<ii16xI", writer, 0, flags) if arch.word == 8 else struct.pack("<B3xi", flags, writer))


@BOTH
@pytest.mark.parametrize("wakeups", [0, 2, 3, 70000])  # the futex words are counters, so they imitate any other state
class TestRwlock:
    def test_a_writer_behind_readers(self, arch, wakeups):
        data = rwlock(arch, wakeups, readers=3, writers_queued=1)
        lock, wait, *_ = decode(arch, {LOCK: data}, 12, wakeups, "pthread_rwlock_wrlock")
        assert (lock.traits.name, lock.address, lock.mode, lock.holds, lock.owner) == ("rwlock", LOCK, "read", 3, None)
        assert wait.mode == "write"

    def test_a_reader_behind_the_writer(self, arch, wakeups):
        data = rwlock(arch, wakeups, readers_queued=2, writer=102)
        lock, wait, *_ = decode(arch, {LOCK: data}, 8, wakeups, "pthread_rwlock_rdlock")
        assert (lock.traits.name, lock.address, lock.mode, lock.owner) == ("rwlock", LOCK, "write", 102)
        assert (wait.mode, wait.behind_writer) == ("read", False)

    def test_a_reader_behind_a_waiting_writer(self, arch, wakeups):
        data = rwlock(arch, wakeups, readers=1, readers_queued=1, writers_queued=1, flags=1)
        lock, wait, *_ = decode(arch, {LOCK: data}, 8, wakeups, "pthread_rwlock_rdlock")
        assert (lock.address, lock.kind, lock.mode, lock.holds) == (LOCK, "prefer-writer-nonrecursive", "read", 1)
        assert wait.behind_writer

    def test_with_no_symbols_a_held_lock_is_not_taken_for_an_idle_wait(self, arch, wakeups):
        data = rwlock(arch, wakeups, writers_queued=1, writer=102)
        lock = decode(arch, {LOCK: data}, 12, wakeups).lock
        assert (lock.traits.name, lock.address, lock.owner) == ("rwlock", LOCK, 102)


@BOTH
@pytest.mark.parametrize("sequence", [1, 3, 40001])
def test_a_condition_variable_records_its_mutex(arch, sequence):
    pointer = "Q" if arch.word == 8 else "I"
    condvar = struct.pack(
        f"<iIQQQ{pointer}II", 0, sequence, sequence // 2 + 1, sequence // 2, sequence // 2, MUTEX, 2, 0
    )
    mutex = struct.pack("<5i", 0, 0, 0, *((1, 0) if arch.word == 8 else (0, 1)))  # free, with one user
    lock = decode(arch, {LOCK: condvar, MUTEX: mutex}, 4, sequence, "pthread_cond_wait").lock
    assert (lock.traits.name, lock.category, lock.address, str(lock.mutex)) == ("condvar", "event", LOCK, hex(MUTEX))


@BOTH
def test_a_mutex(arch):
    mutex = struct.pack("<5i", 2, 0, 102, *((1, 0) if arch.word == 8 else (0, 1)))
    lock = decode(arch, {LOCK: mutex}, 0, 2, "lll_lock_wait", "pthread_mutex_lock").lock
    assert (lock.traits.name, lock.address, lock.owner) == ("mutex", LOCK, 102)
