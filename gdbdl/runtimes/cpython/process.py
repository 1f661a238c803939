"""The Python side of one process's examination: its waits and holders, frames and names."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

from gdbdl import patterns
from gdbdl.model import Finding, Hold, Keeper, Lock, LockId, Unseen, Wait
from gdbdl.primitives.python import objects as traits
from gdbdl.primitives.view import ProcessView
from gdbdl.runtimes.cpython import locks
from gdbdl.runtimes.cpython.frames import Runtime, ThreadState
from gdbdl.runtimes.cpython.names import names_of
from gdbdl.runtimes.cpython.objects import WORD
from gdbdl.runtimes.cpython.stacks import Backtraces
from gdbdl.runtimes.cpython.threads import python_threads, thread_objects, tid_of
from gdbdl.runtimes.cpython.waits import FUTURE, PARKS_FROM, Awaited, awaited_by, is_in, lock_of
from gdbdl.target.futex import Futex

if TYPE_CHECKING:
    from gdbdl.runtimes.cpython.holders import Holders

_MAX_NAMED = 64  # objects. The locks come first.
_AT_EXIT = "the interpreter is shutting down, and waits for every thread that is not a daemon"
_STARVED = "Every worker of the pool ({threads}) waits for a task that is queued on that same pool, so none will run."
_HANGS_AT_EXIT = (
    "The main thread has finished, and shutdown waits for a thread that is not a daemon. "
    "That one sleeps on {locks}, which no thread is left to signal."
)
_ASYNCIO = Unseen(
    "asyncio",
    "An event loop is idle, and its tasks are not examined: they may be waiting for each other. "
    "From 3.14, `python -m asyncio ps {pid}` lists them.",
)


class PythonProcess:
    """Call `decode` for each thread that sleeps on a semaphore, and then `find_holders`."""

    def __init__(
        self, runtime: Runtime, states: tuple[ThreadState, ...], view: ProcessView, backtraces: Backtraces
    ) -> None:
        self._runtime, self._heap, self._view, self._backtraces = runtime, runtime.heap, view, backtraces
        self._objects = thread_objects(runtime, states)
        self.threads = python_threads(states, self._objects, view)
        # One that began after the kernel's list was read may hold anything.
        self._all_seen = view.all_threads_seen and all(tid_of(view, s.ident, s.native_id) for s in states if s.frames)
        self._parked: dict[int, int] = {}  # where each waiter's stack says which lock it wants
        self._tids = {thread.object: tid for tid, thread in self.threads.items()}
        self._awaited: dict[int, Awaited] = {}
        self._locks: dict[int, Lock] = {}  # by object
        self.waits: dict[int, Wait] = {}
        self.holds: dict[int, dict[LockId, Hold]] = {}
        self.findings: list[Finding] = []

    @property
    def locks(self) -> dict[LockId, Lock]:
        return {lock.id: lock for lock in self._locks.values()}

    def name(self, tid: int) -> str:
        return self._heap.text(self._heap.attribute(self.threads[tid].object, "_name"))

    def words(self, tid: int) -> list[int]:
        """The addresses of what the thread's part in a diagnosis was read from. A live process may have changed it."""
        frames, awaited = self.threads[tid].frames, self._awaited.get(tid)
        found = [self._runtime.instruction_word(frame) for frame in frames]
        if tid in self.holds or (awaited and self._locks[awaited.object].category != "event"):
            from gdbdl.runtimes.cpython.blocks import position_of

            # It may be back at the same lines, with other locks.
            for frame in frames:
                position = position_of(self._runtime, frame) if frame.code.is_own or frame.code.has_handlers else None
                found += self._runtime.slot_words(frame, len(position.slots) if position else 0)
        state = awaited and locks.state(self._heap, awaited.object)
        owner = (state and state.owner_field) or (awaited and awaited.owner_field)
        return [*found, *filter(None, (owner, self._parked.get(tid)))]

    def decode(self, tid: int, futex: Futex, sp: int, busy: Collection[str]) -> bool:
        """Whether the wait is one of Python's. `busy` are the ids of locks that were seen to change hands."""
        thread = self.threads.get(tid)
        awaited = thread and awaited_by(self._runtime, thread.frames, futex.address, sp, self._objects)
        if not awaited or not awaited.object:
            return False
        lock = self._locks.get(awaited.object) or lock_of(self._runtime, awaited)
        is_woken = lock.category == "lock" and self._heap.signed(futex.address, 4) > 0  # its semaphore was posted
        is_busy = lock.busy or is_woken or str(lock.id) in busy
        self._locks[awaited.object] = lock._replace(owner=self._tids.get(awaited.object), busy=is_busy)
        self._awaited[tid] = awaited
        if self._heap.layout.minor >= PARKS_FROM:
            self._parked[tid] = futex.address - WORD
        remark = _AT_EXIT if awaited.at_exit else None
        self.waits[tid] = Wait(self._locks[awaited.object].id, timed=futex.timed, remark=remark)
        return True

    def find_holders(
        self, natively_stuck: Collection[int], in_the_way: Collection[int], wanted: Collection[int]
    ) -> None:
        """The threads that wait for native locks, those that hold them, and those to be looked at in any case."""
        categories = {tid: self._locks[awaited.object].category for tid, awaited in self._awaited.items()}
        stuck = {*natively_stuck, *(tid for tid, category in categories.items() if category in ("lock", "thread"))}
        if any(lock.traits is traits.FUTURE for lock in self._locks.values()):
            stuck |= self._follow_futures(stuck)
        at_exit = [self._locks[each.object].owner for each in self._awaited.values() if each.at_exit]
        has_locks = any(lock.category == "lock" or lock.traits.may_be_lock for lock in self._locks.values())
        if has_locks or wanted or not self._awaited.keys().isdisjoint([*in_the_way, *at_exit]):
            from gdbdl.runtimes.cpython.holders import Holders

            holders = Holders(
                self._runtime,
                self._view._replace(all_threads_seen=self._all_seen),
                self.threads,
                self._awaited,
                self._locks,
                self._backtraces,
            )
            holders.find(stuck, wanted)
            self._follow_events(holders, stuck, in_the_way, at_exit)
            for tid, held in holders.holds.items():
                self.holds.setdefault(tid, {}).update(held)
        self._name_locks()
        self._explain_reentry()
        self._excuse_main_thread()

    def _follow_events(
        self, holders: Holders, stuck: Collection[int], in_the_way: Collection[int], at_exit: Collection[int | None]
    ) -> None:
        """Who would signal the events that a lock's holder sleeps on, or a thread that holds up the exit."""
        awaited = {wait.lock for wait in self.waits.values()}
        for tid, each in self._awaited.items():
            is_in_way = tid in in_the_way or not awaited.isdisjoint(holders.holds.get(tid, ()))
            if each.signals and (is_in_way or tid in at_exit) and self._locks[each.object].category == "event":
                may_come = holders.add_signallers(each.object, stuck)
                if tid in at_exit and not may_come and not self.waits[tid].timed and not self._has_other_threads():
                    key = self.waits[tid].lock
                    self.findings.append(Finding(traits.HANG_AT_EXIT, "likely", (tid,), (key,), cause=_HANGS_AT_EXIT))

    def _has_other_threads(self) -> bool:
        """Whether any runs no Python now, and might."""
        return any(tid not in self.threads for tid in self._view.threads.values())

    def _follow_futures(self, stuck: Collection[int]) -> set[int]:
        """A running future waits for its worker, and a queued one for any worker. Gives those that wait for either."""
        from gdbdl.runtimes.cpython.pools import pools

        found: set[int] = set()
        futures = {tid: each.object for tid, each in self._awaited.items() if FUTURE in self._heap.lineage(each.object)}
        for pool in pools(self._runtime, {tid: thread.frames for tid, thread in self.threads.items()}):
            workers = {future: tid for tid, future in pool.running.items() if future}
            for tid, future in futures.items():
                if future in workers:
                    keepers = (Keeper((self._view.threads.get(self._view.pid, self._view.pid),), workers[future]),)
                    lock = self._locks[future]
                    self._locks[future] = lock._replace(category="channel", keepers=keepers, state="running")
                    found.add(tid)
                elif future in pool.queued:
                    self._locks[future] = self._locks[future]._replace(state="queued")
            if pool.is_full and len(workers) == len(pool.running):
                self._check_pool(pool.running, pool.queued, futures, stuck)
        return found

    def _check_pool(
        self, running: Mapping[int, int], queued: Collection[int], futures: Mapping[int, int], stuck: Collection[int]
    ) -> None:
        """For a pool that has no idle worker and will start no more."""
        untimed = {tid: futures[tid] for tid in running if tid in futures and not self.waits[tid].timed}
        starved = [tid for tid, future in untimed.items() if future in queued]
        if starved and all(untimed.get(tid) in (*queued, *running.values()) for tid in running):
            keys = tuple(dict.fromkeys(self.waits[tid].lock for tid in starved))
            self.findings.append(
                Finding(patterns.POOL_STARVATION, "likely", tuple(sorted(running)), keys, cause=_STARVED)
            )
        elif all(tid in stuck or tid in untimed for tid in running):
            for future in set(futures.values()).intersection(queued):
                key = self._locks[future].id
                for tid in (tid for tid in running if tid in stuck):
                    self.holds.setdefault(tid, {})[key] = Hold(key, "write", ("code",), certainty="probable")

    def _name_locks(self) -> None:
        users: dict[int, list[int]] = {}
        for tid, awaited in self._awaited.items():
            users.setdefault(awaited.object, []).append(tid)
        objects = {lock.id: obj for obj, lock in self._locks.items()}
        for tid, held in self.holds.items():
            for key in held:
                users.setdefault(objects[key], []).insert(1, tid)
        taken: set[str] = set()
        nameless = [obj for obj, lock in self._locks.items() if not lock.name and lock.category != "thread"]
        for obj in sorted(nameless, key=lambda obj: self._locks[obj].category != "lock")[:_MAX_NAMED]:
            name = self._name_of(obj, users.get(obj, [])[:2], taken)
            self._locks[obj] = self._locks[obj]._replace(name=name)
            taken.add(name or "")

    def _name_of(self, obj: int, tids: Collection[int], taken: Collection[str]) -> str | None:
        heap, first = self._heap, None

        def is_wanted(candidate: int) -> bool:
            return candidate == obj or locks.lock_behind(heap, candidate) == obj

        for tid in tids:
            for name in names_of(self._runtime, self.threads[tid].frames, is_wanted):
                if name not in taken:
                    return name
                first = first or name
        return first

    def _explain_reentry(self) -> None:
        """Say so where a signal's handler or a finaliser wants a lock that the code beneath it holds."""
        for tid, awaited in self._awaited.items():
            if self.waits[tid].lock in self.holds.get(tid, ()):
                for frame in self.threads[tid].frames:
                    is_handler = self._backtraces.signal_handled(frame)
                    if is_handler or frame.code.name == "__del__":
                        cure = traits.REENTRY_CURE.format("A signal handler" if is_handler else "__del__")
                        self._locks[awaited.object] = self._locks[awaited.object]._replace(cure=cure)

    def _excuse_main_thread(self) -> None:
        """A main thread that sleeps until Ctrl-C is how a service idles."""
        tid = self._view.threads.get(self._view.pid, 0)
        if tid not in self._awaited or self._awaited[tid].traits is not traits.EVENT:
            return
        expects_it = any("KeyboardInterrupt" in f.code.names for f in self.threads[tid].frames if f.code.is_own)
        # An Event that only its own wait() refers to was never meant to be set.
        if expects_it or not self._locks[self._awaited[tid].object].name:
            self.waits[tid] = self.waits[tid]._replace(outside="Ctrl-C")

    def notes(self) -> list[str]:
        """Which test is running, since its thread may have no part in the hang; and which thread holds up the exit."""
        heap, variable, found = self._heap, self._runtime.variable, []
        for frame in (frame for thread in self.threads.values() for frame in reversed(thread.frames)):
            if frame.code.name == "runtestprotocol" and not frame.code.is_own:
                item = variable(frame, "item")
                names = (
                    heap.attribute(item, "_nodeid"),
                    heap.path(item, "_id", "_str_cache"),
                    heap.attribute(item, "name"),
                )
                found.append(f"pytest is running {next(filter(None, map(heap.text, names)), 'a test')}.")
            elif is_in(frame, "/unittest/case.py", "run") and not found:
                case = variable(frame, "self")
                method = heap.text(heap.attribute(case, "_testMethodName"))
                found.append(f"unittest is running {heap.type_of(case).name}.{method}.")
        cut = [tid for tid, thread in self.threads.items() if not thread.complete and tid in self.waits]
        joined = [
            self.name(t) for each in self._awaited.values() if each.at_exit and (t := self._tids.get(each.object))
        ]
        found[1:] = [f'The interpreter is shutting down, and waits for the thread "{name}".' for name in joined[:1]]
        return [*found, *(f"The Python frames of thread {tid} could not all be read." for tid in cut[:1])]

    def unseen(self, pid: int) -> list[Unseen]:
        is_idle = any(
            (is_in(frame, "/asyncio/base_events.py", "_run_once") and index == 1)
            or (is_in(frame, "/asyncio/runners.py", "run") and index == 0)  # a loop that is written in C
            for thread in self.threads.values()
            for index, frame in enumerate(thread.frames[:2])
        )
        return [_ASYNCIO._replace(advice=_ASYNCIO.advice.format(pid=pid))] if is_idle else []
