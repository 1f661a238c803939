"""Whether a thread, if it went on, would do what ends a wait: read a pipe, post a semaphore, drop a file lock."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence

from gdbdl.engine.examine import Examination
from gdbdl.machine.foresight import LibraryCall, Outlook
from gdbdl.model import Act, Deed, Keeper, Lock, Thread
from gdbdl.primitives.kernel.semaphore import SEMBUF
from gdbdl.target.kernel.relatives import CHILDREN, HAS_READ

_KINDS_OF_THREAD = 24  # in one keeper. With more, nothing is ruled out.
_FILENO = {8: 112, 4: 56}  # in glibc's FILE, by the size of a word (libio/bits/types/struct_FILE.h)

# The functions that do each deed, and which of their arguments is a FILE. The others take the descriptor first.
_CLOSE: Mapping[str, int | None] = {"close": None, "fclose": 0, "pclose": 0}
_FUNCTIONS: Mapping[Deed, Mapping[str, int | None]] = {
    "read": {
        **dict.fromkeys(("read", "readv", "recv", "recvfrom", "recvmsg", "splice")),
        **{"fread": 3, "fgets": 2, "getline": 2, "getdelim": 3, "fgetc": 0, "getc": 0, "fscanf": 0},
        **_CLOSE,
    },
    "write": {
        **dict.fromkeys(("write", "writev", "send", "sendto", "sendmsg", "shutdown", "dprintf")),
        **{"fflush": 0, "fwrite": 3, "fprintf": 0, "fputs": 1},
        **_CLOSE,
    },
    "unlock": {**dict.fromkeys(("flock", "fcntl", "fcntl64", "lockf", "lockf64")), **_CLOSE},
    "open": dict.fromkeys(("open", "open64", "fopen", "fopen64")),
    "post": {"semop": None},
    "exit": dict.fromkeys(("exit", "_exit")),
}


class Intents:
    """Rehearses threads of the processes in a report, each at most once."""

    def __init__(self, examinations: Sequence[Examination]) -> None:
        self._examinations = {examination.report.process.pid: examination for examination in examinations}
        self._outlooks: dict[int, Outlook] = {}

    def would(self, thread: Thread, keeper: Keeper) -> bool:
        """Whether it is seen to do one of the keeper's acts. A process is taken to end with its main thread."""
        acts = [act for act in keeper.acts if act.pid == thread.pid]
        if thread.tid == thread.pid and any(act.deed == "exit" for act in acts):
            return True
        examination = self._examinations[thread.pid]
        rehearsal = examination.search.forward.rehearse(thread.tid) if acts else None
        if not rehearsal:
            return False
        if any(self._does(examination, act, rehearsal.calls, (r.address for r in rehearsal.releases)) for act in acts):
            return True
        # Any thread has some way to exit(), on an error.
        acts = [act for act in acts if act.deed != "exit"]
        outlook = self._outlook(thread) if acts else Outlook()
        return any(self._does(examination, act, outlook.calls, outlook.signals) for act in acts)

    def may_be_reader(self, thread: Thread) -> bool:
        """For one that cannot be followed, as in a write() that must not be broken into for its registers."""
        snapshot = self._examinations[thread.pid].program.snapshot
        return not self._outlook(thread).complete and bool(snapshot.ask(HAS_READ, (thread.tid,)))

    def has_unreaped_child(self, pid: int) -> bool:
        children = self._examinations[pid].program.snapshot.ask(CHILDREN, ())
        return bool(children and any(child.state == "Z" for child in children.all))

    def none_would(self, threads: Iterable[Thread], lock: Lock, keeper: Keeper, lenient: bool) -> bool:
        """Unless `lenient`, a thread whose code cannot all be followed might."""
        kinds = {self._examinations[thread.pid].stacks.representative(thread.tid): thread for thread in threads}
        if len(kinds) > _KINDS_OF_THREAD:
            return False
        return not any(self.would(t, keeper) or (not lenient and self._might(t, lock, keeper)) for t in kinds.values())

    def _might(self, thread: Thread, lock: Lock, keeper: Keeper) -> bool:
        """A descriptor that comes from poll() or a queue is not known here, so a call on any may be on this one."""
        deeds = {act.deed for act in keeper.acts if act.pid == thread.pid} - {"exit"}
        outlook = self._outlook(thread) if deeds else Outlook(complete=True)
        names = {"kill", *(name for deed in deeds for name in _FUNCTIONS[deed])}
        if outlook.complete:
            return any(call.name in names for call in outlook.calls)
        # A slow reader has read before. The kernel does not count recv().
        snapshot = self._examinations[thread.pid].program.snapshot
        return (
            deeds != {"read"} or lock.kind not in ("pipe", "fifo") or snapshot.ask(HAS_READ, (thread.tid,)) is not False
        )

    def _outlook(self, thread: Thread) -> Outlook:
        if thread.tid not in self._outlooks:
            self._outlooks[thread.tid] = self._examinations[thread.pid].search.forward.outlook(thread.tid) or Outlook()
        return self._outlooks[thread.tid]

    def _does(self, examination: Examination, act: Act, calls: Iterable[LibraryCall], signals: Iterable[int]) -> bool:
        if act.deed == "post" and isinstance(act.subject, int):
            return act.subject in signals
        named = (call for call in calls if call.name in _FUNCTIONS[act.deed])
        return any(act.deed == "exit" or _subject(examination, act.deed, call) == act.subject for call in named)


def _subject(examination: Examination, deed: Deed, call: LibraryCall) -> int | str | None:
    """What a call is done to, in the form that an Act has."""
    if deed == "open":
        return os.path.basename(os.fsdecode(call.data))
    if deed == "post":
        index, change, _ = SEMBUF.unpack(call.data) if len(call.data) == SEMBUF.size else (0, 0, 0)
        return f"{call.arguments[0] & 0xFFFFFFFF}.{index}" if change > 0 else None
    stream, program = _FUNCTIONS[deed][call.name], examination.program
    if stream is None:
        return call.arguments[0] & 0xFFFFFFFF
    return program.memory.integer(call.arguments[stream] + _FILENO[program.arch.word], 4)
