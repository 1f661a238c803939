"""Where a process runs Python, take its waits out of the native analysis, and put its side into the report."""

from __future__ import annotations

import re
import signal
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

from gdbdl.elf.module import Module
from gdbdl.memory import Memory
from gdbdl.model import Finding, Hold, Lock, LockId, Report, Stack, Thread, Unseen
from gdbdl.primitives.python.objects import HANG_AT_EXIT
from gdbdl.primitives.view import Decoded, ProcessView
from gdbdl.runtimes.cpython.locate import locate
from gdbdl.runtimes.cpython.process import PythonProcess
from gdbdl.runtimes.cpython.stacks import Backtraces
from gdbdl.runtimes.cpython.threads import better_name
from gdbdl.target import procfs
from gdbdl.target.futex import parse_futex
from gdbdl.target.live import LiveSnapshot
from gdbdl.target.program import Program
from gdbdl.unwind.stacks import Stacks

_EXTENSION = re.compile(r"/_ctypes\.|^(?!.*/lib-dynload/).*\.(cpython-[^/]*|abi3)\.so")
_WORD_BITS = (1 << 64) - 1


class _Words(Mapping[int, Sequence[int]]):
    """Worked out on demand: only the few threads of an alarm are asked for."""

    def __init__(self, process: PythonProcess) -> None:
        self._process = process

    def __getitem__(self, tid: int) -> Sequence[int]:
        return self._process.words(tid)

    def __iter__(self) -> Iterator[int]:
        return iter(self._process.threads)

    def __len__(self) -> int:
        return len(self._process.threads)


class Python:
    """Call `take_waits` before the native search for holders, and `join` after it."""

    def __init__(self, program: Program, view: ProcessView, module: Module) -> None:
        self._program, self._snapshot, self._view = program, program.snapshot, view
        self._marks = self._activity(self._snapshot.tasks)
        self._found = found = locate(program, module, program.memory)
        self._backtraces = Backtraces(found.runtime, module)
        self._process = found.runtime and PythonProcess(found.runtime, found.threads, view, self._backtraces)
        # Such as can have locks of their own. Through ctypes, Python code can call anything.
        self._has_extension = self._backtraces.is_embedded or any(
            _EXTENSION.search(region.path) for region in self._snapshot.regions
        )
        self._for_gil: dict[int, Decoded] = {}

    def _activity(self, tids: Iterable[int]) -> dict[int, object]:
        """For each of these that is asleep on a futex in a live process, something that changes when it runs."""
        snapshot = self._snapshot
        calls = ((tid, snapshot.tasks[tid].syscall) for tid in tids if snapshot.live)
        return {tid: procfs.activity(snapshot.pid, tid) for tid, call in calls if call and call.name == "futex"}

    def _forget_movers(self, process: PythonProcess) -> set[int]:
        """What is read of a thread that runs meanwhile is a mix of moments, in which a freed object is another one.

        Such a thread has left its wait, unless a timeout, a signal or a stop of ours is what woke it.
        """
        snapshot = self._snapshot
        if not isinstance(snapshot, LiveSnapshot):
            return set()
        idle = {key for key, lock in process.locks.items() if lock.category == "event"}
        waits = ((tid, wait) for tid, wait in process.waits.items() if tid in process.holds or wait.lock not in idle)
        untimed = (tid for tid, wait in waits if not wait.timed)
        ran = {tid for tid, mark in self._activity(untimed).items() if mark != self._marks.get(tid)}
        moved = {t for t in ran if not snapshot.was_interrupted(t) and not snapshot.takes_signals(snapshot.tasks[t])}
        for tid in moved:
            snapshot.forget_wait(tid)
        return moved

    @property
    def words(self) -> Mapping[int, Sequence[int]]:
        """By TID, the addresses of words that stay the same only while the thread runs no Python."""
        return _Words(self._process) if self._process else {}

    def take_waits(self, waits: dict[int, Decoded]) -> None:
        """Remove those that the native search could add nothing to."""
        for tid, decoded in list(waits.items()):
            if decoded.lock.traits.may_be_lock and self._process and self._decode(self._process, tid):
                del waits[tid]
        # Threads queue for the GIL all the time. That matters only beside a wait for some other lock.
        if all(each.wait.retries for each in waits.values() if each.lock.category == "lock"):
            self._for_gil = {tid: waits.pop(tid) for tid in [tid for tid, each in waits.items() if each.wait.retries]}

    def _decode(self, process: PythonProcess, tid: int) -> bool:
        task = self._snapshot.tasks[tid]
        futex = task.syscall and parse_futex(*task.syscall)
        return bool(futex and process.decode(tid, futex, task.sp, self._snapshot.busy_locks))

    def interpreting(self, stacks: Stacks) -> set[int]:
        """The threads that sleep in the interpreter's own code or are running bytecode. They retry no native lock."""
        snapshot, found = self._snapshot, set[int]()
        runtime = self._found.runtime
        if not runtime or not self._process:
            return found
        for tid, thread in self._process.threads.items():
            if snapshot.tasks[tid].syscall:
                caller = next((site for site in stacks.stack(tid) if site.own), None)
                is_inside = not caller or self._backtraces.is_interpreter(caller)
            else:
                words = [runtime.instruction_word(frame) for frame in thread.frames[:2]]
                is_inside = not self._has_extension or any(snapshot.has_changed(word, _WORD_BITS) for word in words)
            found.update([tid] if is_inside else [])
        return found

    def join(self, report: Report, stacks: Stacks, wanted: Collection[int]) -> Report:
        report = self._with_gil(report)
        process = self._process
        if not process:
            threads = {tid: self._without_interpreter(thread) for tid, thread in report.threads.items()}
            return self._unread(report._replace(threads=threads))
        waiters = {tid: t.waits.lock for tid, t in report.threads.items() if t.waits}
        stuck = {tid: key for tid, key in waiters.items() if report.locks[key].category in ("lock", "thread")}
        awaited = set(stuck.values())
        in_the_way = {tid for tid, t in report.threads.items() if any(hold.lock in awaited for hold in t.holds)}
        process.find_holders(stuck, in_the_way, wanted)
        locks = {**report.locks, **process.locks, **self._found_after_all(process)}
        moved = self._forget_movers(process)
        threads = self._threads(process, report, stacks)
        threads.update({tid: threads[tid]._replace(state="running") for tid in moved})
        return report._replace(
            threads=threads,
            locks=locks,
            notes=(*report.notes, *process.notes()),
            gaps=(*report.gaps, *self._gaps(process, report)),
            unseen=(*report.unseen, *process.unseen(self._snapshot.pid)),
            observed=(*report.observed, *filter(self._stands, process.findings)),
        )

    def _found_after_all(self, process: PythonProcess) -> dict[LockId, Lock]:
        """Threads are read one by one, so a lock that passes between two of them can seem to be nobody's.

        A release wakes a waiter. So a second reading during which none runs has seen the holder, if there is one.
        """
        lost = {key: lock for key, lock in process.locks.items() if lock.lost}
        if not lost or not self._snapshot.live:
            return {}
        waiters = [tid for tid, wait in process.waits.items() if wait.lock in lost]
        before = self._activity(waiters)
        found = locate(self._program, self._found.module, Memory(self._snapshot.memory.fetch))
        still: set[LockId] = set()
        if found.runtime:
            again = PythonProcess(found.runtime, found.threads, self._view, Backtraces(found.runtime, found.module))
            for tid in waiters:
                self._decode(again, tid)
            again.find_holders((), (), ())
            is_timed = all(process.waits[tid].timed for tid in waiters)  # these wake by themselves
            if is_timed or before == self._activity(waiters):
                still = {key for key, lock in again.locks.items() if lock.lost}
        self._snapshot.busy_locks.update(map(str, lost.keys() - still))
        return {key: lost[key]._replace(lost=None, pattern=None, cure=None, busy=True) for key in lost.keys() - still}

    def _stands(self, finding: Finding) -> bool:
        """A service may let its main thread return, and leave it to a signal's handler to stop the others."""
        if finding.pattern != HANG_AT_EXIT:
            return True
        from gdbdl.runtimes.python_signals import python_handlers

        return not (python_handlers(self._found.module, self._snapshot.memory) or frozenset()) - {signal.SIGINT}

    def _gaps(self, process: PythonProcess, report: Report) -> list[str]:
        """A wait on a semaphore is harmless only if the frames above it show that it is no lock of Python's.

        The frames of a thread that moves while it is read are often cut short, and that hides nothing.
        """
        for tid, thread in process.threads.items():
            wait = report.threads[tid].waits if tid in report.threads and not thread.complete else None
            is_unread = wait and not wait.timed and report.locks[wait.lock].traits.may_be_lock
            if is_unread and self._has_stood_still(tid):
                return [f"The Python frames of thread {tid} cannot be read, and it may be waiting for a lock."]
        return []

    def _has_stood_still(self, tid: int) -> bool:
        snapshot = self._snapshot
        if not isinstance(snapshot, LiveSnapshot):
            return not snapshot.was_live
        return snapshot.sleeps_as(snapshot.tasks[tid]) and self._activity([tid]) == {tid: self._marks.get(tid)}

    def _with_gil(self, report: Report) -> Report:
        threads, locks = dict(report.threads), dict(report.locks)
        for tid, (lock, wait, *_) in self._for_gil.items():
            if locks.get(lock.id, lock._replace(busy=True)).busy:
                locks[lock.id] = lock._replace(busy=lock.busy or str(lock.id) in self._snapshot.busy_locks)
            threads[tid] = threads[tid]._replace(waits=wait, activity=None)
        for lock in (locks[key] for key in locks.keys() - report.locks.keys()):
            if lock.owner and lock.owner in threads:
                held = (*threads[lock.owner].holds, Hold(lock.id, "write", ("owner",)))
                threads[lock.owner] = threads[lock.owner]._replace(holds=held)
        return report._replace(threads=threads, locks=locks)

    def _unread(self, report: Report) -> Report:
        found = self._found
        if not found.obstacle:
            return report
        advice = f"The frames and locks of Python {found.version} cannot be read: {found.obstacle}."
        advice += f" Try `py-spy dump --pid {self._snapshot.pid}`."
        waits = (report.locks[t.waits.lock] for t in report.threads.values() if t.waits and not t.waits.timed)
        gap = f"A thread may be waiting for a lock of Python {found.version}, which cannot be read: {found.obstacle}."
        gaps = [gap] if any(lock.traits.may_be_lock for lock in waits) else []
        return report._replace(unseen=(*report.unseen, Unseen("python", advice)), gaps=(*report.gaps, *gaps))

    def _without_interpreter(self, thread: Thread) -> Thread:
        native = self._backtraces.native
        holds = tuple(hold._replace(stack=native(hold.stack)) for hold in thread.holds)
        return thread._replace(stack=native(thread.stack), holds=holds) if thread.stack or holds else thread

    def _threads(self, process: PythonProcess, report: Report, stacks: Stacks) -> dict[int, Thread]:
        pid, threads = self._snapshot.pid, {}
        merged: dict[object, Stack] = {}
        inherited = self._snapshot.names([pid]).get(pid) if pid in self._snapshot.tasks else None
        for tid, thread in report.threads.items():
            python, wait = process.threads.get(tid), process.waits.get(tid)
            if not python:
                threads[tid] = self._without_interpreter(thread)
                continue
            stack, handler = thread.stack, thread.handler
            if python.frames:
                key = (id(stack), python.places, bool(wait))  # a crowd shares one stack, here as everywhere
                if key not in merged:
                    merged[key] = self._backtraces.merged(stack, self._tops(tid, stack, stacks), python.frames, key[2])
                stack = merged[key]
                deliveries = [index + 1 for index, site in enumerate(stack) if site.signal and site.pc]
                handler = deliveries[0] if handler and deliveries else 0
            holds = tuple(hold._replace(stack=self._backtraces.native(hold.stack)) for hold in thread.holds)
            threads[tid] = thread._replace(
                name=better_name(process.name(tid), thread.name, inherited),
                waits=wait if wait and self._snapshot.tasks[tid].syscall else thread.waits,
                holds=(*holds, *process.holds.get(tid, {}).values()),
                stack=stack if python.frames else self._backtraces.native(stack),
                handler=handler,
                activity=None if wait else thread.activity,
            )
        return threads

    def _tops(self, tid: int, stack: Stack, stacks: Stacks) -> list[int]:
        """Where on the thread's stack each site's frame ends. Threads with like stacks share one trace."""
        if not stack:
            return []
        traced, tasks = tid if tid in stacks.traces else stacks.representative(tid), self._snapshot.tasks
        frames, shift = list(reversed(stacks.trace(traced).frames)), tasks[tid].sp - tasks[traced].sp
        tops = []
        for site in stack:  # one that stands for a tail call has no frame
            top = frames.pop().cfa if frames and frames[-1].inside == site.pc else None
            tops.append(top + shift if top else 0)
        return tops
