"""Where a process runs Python, take its waits out of the native analysis, and put its side into the report."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence

from gdbdl.model import Hold, Lock, LockId, Report, Stack, Thread, Unseen
from gdbdl.primitives.view import Decoded, ProcessView
from gdbdl.runtimes.cpython.locate import Found
from gdbdl.runtimes.cpython.process import PythonProcess
from gdbdl.runtimes.cpython.stacks import Backtraces
from gdbdl.runtimes.cpython.threads import better_name
from gdbdl.target.futex import parse_futex
from gdbdl.target.program import Program
from gdbdl.unwind.stacks import Stacks

_EXTENSION = re.compile(r"/_ctypes\.|^(?!.*/lib-dynload/).*\.(cpython-[^/]*|abi3)\.so")
_WORD_BITS = (1 << 64) - 1


class Python:
    """Call `take_waits` before the native search for holders, and `join` after it."""

    def __init__(self, program: Program, view: ProcessView, found: Found) -> None:
        self._snapshot, self._found = program.snapshot, found
        self._backtraces = Backtraces(found.runtime, found.module)
        self._process: PythonProcess | None = None
        if found.runtime:
            self._process = PythonProcess(found.runtime, found.threads, view, self._backtraces)
        # Such as can have locks of their own. Through ctypes, Python code can call anything.
        self._has_extension = self._backtraces.is_embedded or any(
            _EXTENSION.search(region.path) for region in self._snapshot.regions
        )
        self._for_gil: dict[int, Decoded] = {}

    @property
    def words(self) -> Mapping[int, Sequence[int]]:
        """By TID, the addresses of words that stay the same only while the thread runs no Python."""
        return {tid: thread.words for tid, thread in self._process.threads.items()} if self._process else {}

    def take_waits(self, waits: dict[int, Decoded]) -> None:
        """Remove those that the native search could add nothing to."""
        for tid, decoded in list(waits.items()):
            _, _, call, sp, *_ = self._snapshot.tasks[tid]
            futex = parse_futex(*call) if call and decoded.lock.traits.may_be_lock else None
            if futex and self._process and self._process.decode(tid, futex, sp, self._snapshot.busy_locks):
                del waits[tid]
        # Threads queue for the GIL all the time. That matters only beside a wait for some other lock.
        if all(each.wait.retries for each in waits.values() if each.lock.category == "lock"):
            self._for_gil = {tid: waits.pop(tid) for tid in [tid for tid, each in waits.items() if each.wait.retries]}

    def interpreting(self, stacks: Stacks) -> set[int]:
        """The threads that sleep in the interpreter's own code or are running bytecode. They retry no native lock."""
        snapshot, found = self._snapshot, set()
        for tid, words in self.words.items():
            if snapshot.tasks[tid].syscall:
                caller = next((site for site in stacks.stack(tid) if site.own), None)
                is_inside = not caller or self._backtraces.is_interpreter(caller)
            else:
                is_inside = not self._has_extension or any(snapshot.has_changed(word, _WORD_BITS) for word in words[:2])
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
        locks = {**report.locks, **process.locks}
        threads = self._threads(process, report, locks, stacks)
        return report._replace(
            threads=threads,
            locks=locks,
            notes=(*report.notes, *process.notes()),
            unseen=(*report.unseen, *process.unseen(self._snapshot.pid)),
            observed=(*report.observed, *process.findings),
        )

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

    def _threads(
        self, process: PythonProcess, report: Report, locks: Mapping[LockId, Lock], stacks: Stacks
    ) -> dict[int, Thread]:
        pid, threads = self._snapshot.pid, {}
        inherited = self._snapshot.names([pid]).get(pid) if pid in self._snapshot.tasks else None
        for tid, thread in report.threads.items():
            python, wait = process.threads.get(tid), process.waits.get(tid)
            if not python:
                threads[tid] = self._without_interpreter(thread)
                continue
            stack, handler = thread.stack, thread.handler
            if python.frames:
                stack = self._backtraces.merged(stack, self._tops(tid, stack, stacks), python.frames, bool(wait))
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
