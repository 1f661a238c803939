"""Made-up waits and bytes for the lock decoders, and a real ledger, damaged, for its reader."""

import os
import random

from gdbdl.arch import ARCHES
from gdbdl.memory import PAGE, Memory
from gdbdl.monitor.formats import ledger
from gdbdl.monitor.library import find_library
from gdbdl.primitives.catalogue import catalogue
from gdbdl.primitives.view import BlockedCall, CallStack, ProcessView
from gdbdl.target.futex import parse_futex
from gdbdl.target.live import LiveSnapshot
from gdbdl.target.program import Program
from tests.fuzz.damage import EXTREMES
from tests.harness import SAMPLES, hanging

BASE, PID = 0x1000_0000, 5000
THREADS = {tid: tid + 1000 for tid in range(PID, PID + 4)}  # as in a container
OPS = (0x0, 0x6, 0x9, 0x80, 0x80, 0x86, 0x89, 0x8D, 0x109, 0x189, 0x189)
STATES = (0, 0, 0, 0, 1, 1, 2, 2, 3, 0xA, 0x13, 0x16, 0x10, 0x20, 0x40, 0x80, 0x90, 0x100, 0x10100, 0x3FFFFFFF, 1 << 30)
FUNCTIONS = (
    "pthread_mutex_lock pthread_mutex_timedlock pthread_rwlock_rdlock pthread_rwlock_wrlock pthread_cond_wait "
    "pthread_cond_destroy pthread_barrier_wait pthread_once pthread_join pthread_spin_lock sem_wait "
    "lll_lock_wait_private malloc flockfile syscall __cxa_guard_acquire"
)
MAX_READS = 20_000
CATALOGUE = catalogue()


class Counted(Memory):
    """Fails a walk that does not end."""

    reads = 0

    def page(self, base):
        self.reads += 1
        assert self.reads < MAX_READS
        return super().page(base)


def fuzz_locks(seed):
    """Gives the type of lock that was decoded, if any."""
    generator = random.Random(seed)
    choice, arch = generator.choice, generator.choice(ARCHES)
    address = BASE + choice([0, 4, 8, 48, 720, 1024, 1032, 2048, PAGE - 8, PAGE - 4])

    def word():
        nearby = address - choice([0, 4, 8, 12, 16, 32, 40])
        near_miss = choice([choice(list(THREADS)), choice(list(THREADS)) | 1 << 31, PID - 1, PID + 99, nearby, BASE])
        return choice([choice(STATES)] * 6 + [near_miss] * 2 + [choice(EXTREMES), generator.getrandbits(32)]) % (
            1 << 32
        )

    page = bytearray(PAGE)
    for at in (*range(max(address - BASE - 48, 0), min(address - BASE + 64, PAGE), 4), *range(3072, 3200, 8)):
        page[at : at + 4] = word().to_bytes(4, "little")
    present = choice([PAGE] * 8 + [0, address - BASE + choice([0, 2, 4, 8])])
    memory = Counted(lambda base, _: bytes(page[:present]) if base == BASE else None, arch.word)
    yes_or_no = [choice([True, False, False]) for _ in range(4)]
    view = ProcessView(
        arch,
        memory,
        THREADS,
        PID,
        choice(["glibc"] * 4 + ["musl", None]),
        symbol=lambda _: choice([None, (BASE, PAGE)]),
        in_libc=lambda _: yes_or_no[0],
        defines=lambda *_: yes_or_no[1],
        maybe_shared=lambda _: yes_or_no[2],
        waking=lambda _: choice([True, False, None]),
    )
    expected = choice([word(), 2, int.from_bytes(page[address - BASE :][:4], "little")])
    arguments = (address, choice(OPS), expected, choice([0, 0, BASE]), 0, 0)
    call = choice(["futex"] * 12 + ["restart_syscall", "flock", "fcntl"])
    functions = frozenset(generator.sample(FUNCTIONS.split(), choice([0, 0, 1, 1, 2])))
    entry = choice(["", *FUNCTIONS.split()]), choice([None, address, BASE + 3072])
    sp = choice([BASE + 3072, address - 84, 0])
    stack = CallStack()
    stack.entry = lambda: entry
    sleep = BlockedCall(PID + 1000, call, arguments, parse_futex(call, arguments), sp, functions, stack=stack)
    sleep = sleep._replace(named=choice([True, False]), hand_made=yes_or_no[3])

    decoded = CATALOGUE.decode(view, sleep)
    for kind in ("mutex", "rwlock"):
        peeked = CATALOGUE.peek(view, address, kind)
        assert not (peeked and not present)
    if not decoded:
        return None
    lock = decoded.lock
    assert decoded.wait.lock == lock.id
    assert lock.holds >= 0
    if lock.owner in THREADS.values() and present:  # an owner is read, never made up
        assert (lock.owner - 1000).to_bytes(3, "little") in page[:present]
    if not present and lock.category == "lock":  # what is missing is unknown: neither free nor lost
        assert not (lock.busy or lock.lost or lock.owner), lock
    return lock.traits.name


def real_ledger():
    """The address of a monitored process's ledger, and each piece of memory that reading it takes."""
    environment = {**os.environ, "LD_PRELOAD": str(find_library())}
    with hanging(SAMPLES / "table3/bug03_mutex_pairs_under_readers.c", env=environment) as hang:
        snapshot = LiveSnapshot(hang.pid)
        root = next(Program(snapshot).modules("libgdbdl")).symbol(ledger.SYMBOL).address
        pieces = []

        def read(address, size):
            pieces.append(range(address, address + min(size, 400)))
            return snapshot.memory.read(address, size)

        assert any(thread.holds for thread in ledger.read_ledger(read, root).threads.values())
        return root, pieces, dict(snapshot.memory.pages)


def fuzz_ledger(real, seed):
    """Gives how many holds were read, or None if the ledger was rejected."""
    root, pieces, intact = real
    generator, pages = random.Random(seed), {base: bytearray(page) for base, page in intact.items()}
    for _ in range(generator.choice([1, 1, 2, 8])):
        piece = generator.choice(pieces)
        at = generator.choice([piece[0], generator.choice(piece[:32]), generator.choice(piece)]) & ~3
        value = generator.choice([generator.choice(EXTREMES), generator.getrandbits(64), generator.choice(pieces)[0]])
        size = min(generator.choice([1, 4, 8]), PAGE - at % PAGE)
        pages[at & -PAGE][at % PAGE : at % PAGE + size] = value.to_bytes(8, "little")[:size]
    if generator.random() < 0.1:
        del pages[generator.choice(sorted(pages))]
    found = ledger.read_ledger(Counted(lambda base, _: bytes(pages.get(base, b""))).read, root)
    if found is None:
        return None
    entries = [entry for thread in found.threads.values() for entry in (*thread.holds, *thread.doubtful)]
    assert all(tid > 0 for tid in found.threads)
    for entry in entries:
        assert entry.address and entry.depth > 0 and all(entry.return_addresses)
        assert (entry.type, entry.mode) != ("mutex", "read")
    return len(entries)
