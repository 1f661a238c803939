"""What a report says of its processes: their commands and kin, and which are stopped or held by the kernel."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence

from gdbdl.engine.examine import Examination
from gdbdl.model import Finding, Pattern, Process, Report
from gdbdl.primitives import kernel
from gdbdl.target.kernel.relatives import CHILDREN, DESCRIPTION, KERNEL_SLEEPS
from gdbdl.target.snapshot import Snapshot

STOPPED = Pattern(
    "stopped-process",
    "wait for a stopped process",
    "Let it go on: send it SIGCONT, or resume it in its debugger.",
    "blocked",
)
UNINTERRUPTIBLE = Pattern(
    "uninterruptible-sleep",
    "uninterruptible sleep",
    "Only the kernel can end it. Check the device, mount or freezer behind it, and dmesg; /proc/TID/stack has more.",
    "blocked",
)
_SAMPLED, _LISTED = 64, 4  # threads of a process
_PATH_MAX = 4096
_PATH_ARGUMENT = {
    **dict.fromkeys(("open", "stat", "lstat", "statfs", "access", "execve"), 0),
    **dict.fromkeys(("openat", "newfstatat", "statx", "faccessat"), 1),
}
_UNKNOWN_TO_CORE = (
    "A core does not show who has the other end of a pipe or a socket, or what a child is doing. "
    "`gdbdl attach` and `gdbdl capture` follow such waits."
)


def with_relations(report: Report, examinations: Sequence[Examination]) -> Report:
    first = examinations[0].program.snapshot
    if not (first.via or first.was_live):
        return _as_plain_core(report, first)
    examined = {examination.report.process.pid for examination in examinations}
    own, *others = (_described(each.report.process, each.program.snapshot, examined) for each in examinations)
    awaited = {pid for lock in report.locks.values() if not lock.busy for keeper in lock.keepers for pid in keeper.pids}
    stopped = (_stopped(report, process) for process in others if process.stopped and process.pid in awaited)
    sleeping = (finding for each in examinations for finding in _uninterruptible(each))
    notes = (*report.notes, *_left_out([pid for process in (own, *others) for pid in process.unexamined]))
    return report._replace(
        process=own, others=tuple(others), notes=notes, observed=(*report.observed, *stopped, *sleeping)
    )


def _left_out(children: Sequence[int]) -> Iterator[str]:
    if children:
        more = f" and {len(children) - _LISTED} more" if len(children) > _LISTED else ""
        who = (
            f"Child {children[0]} was"
            if len(children) == 1
            else f"Children {', '.join(map(str, children[:_LISTED]))}{more} were"
        )
        yield f"{who} not examined. `gdbdl attach --tree` examines every descendant."


def _described(process: Process, snapshot: Snapshot, examined: set[int]) -> Process:
    found, children = snapshot.ask(DESCRIPTION, (process.pid,)), snapshot.ask(CHILDREN, ())
    if not found:
        return process
    living = (child.pid for child in children.all if child.state != "Z") if children else ()
    return process._replace(
        command=found.command or (found.name,),
        parent=found.parent,
        stopped=found.state in ("T", "t"),
        tracer=found.tracer or None,
        tracer_name=found.tracer_name or None,
        unexamined=tuple(pid for pid in living if pid not in examined and pid != os.getpid()),
    )


def _stopped(report: Report, process: Process) -> Finding:
    how = f"by its tracer, process {process.tracer} ({process.tracer_name})" if process.tracer else "by a signal"
    tids = tuple(tid for tid, thread in report.threads.items() if thread.pid == process.pid)
    return Finding(STOPPED, "proven", tids[:1], cause=f"Process {process.pid} is waited for, and is stopped {how}.")


def _uninterruptible(examination: Examination) -> Iterator[Finding]:
    """Of a large process, one thread is looked at for each thing that they are doing, and all that hold a lock."""
    snapshot, threads = examination.program.snapshot, examination.report.threads
    asleep = [thread for thread in threads.values() if not thread.waits and snapshot.tasks[thread.tid].sp]
    kinds = {snapshot.tasks[thread.tid].pc: thread for thread in asleep}
    chosen = sorted({thread.tid for thread in (*asleep[:_SAMPLED], *kinds.values(), *(t for t in asleep if t.holds))})
    found = snapshot.ask(KERNEL_SLEEPS, tuple(chosen)) if chosen else None
    for tid, function in [sleep for sleep in found or () if sleep.tid in threads][:_LISTED]:
        where = f" in {threads[tid].activity}" if threads[tid].activity else ""
        where += f" on {path}" if (path := path_given(snapshot, tid)) else ""
        where += f", in the kernel's {function}()" if function else ""
        yield Finding(UNINTERRUPTIBLE, "proven", (tid,), cause=f"{{threads}} sleeps uninterruptibly{where}.")


def path_given(snapshot: Snapshot, tid: int) -> str:
    """The path that a thread's system call is about, if it takes one."""
    call = snapshot.tasks[tid].syscall
    if not call or call.name not in _PATH_ARGUMENT:
        return ""
    return os.fsdecode(
        snapshot.memory.read_some(call.arguments[_PATH_ARGUMENT[call.name]], _PATH_MAX).partition(b"\0")[0]
    )


def _as_plain_core(report: Report, core: Snapshot) -> Report:
    """No all-clear where a child or a reader is waited for, and no thread is left to do anything else."""
    calls = {tid: task.syscall.name for tid, task in core.tasks.items() if task.syscall}
    pressing = {tid for tid, name in calls.items() if name in kernel.WAITS or name in kernel.WRITES}
    reading = {tid for tid, name in calls.items() if name in kernel.READS}
    resting = (t for tid, t in report.threads.items() if tid not in pressing and tid not in reading)
    if pressing and all(thread.waits and not thread.waits.may_time_out for thread in resting):
        return report._replace(gaps=(*report.gaps, _UNKNOWN_TO_CORE))
    holds_a_lock = any(report.threads[tid].holds for tid in reading)
    is_worth_saying = pressing or holds_a_lock or len(reading) == len(report.threads)
    return report._replace(notes=(*report.notes, _UNKNOWN_TO_CORE)) if is_worth_saying else report
