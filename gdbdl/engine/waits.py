"""What each thread waits for."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import cached_property

from gdbdl import patterns
from gdbdl.engine.call_stack import ThreadStack
from gdbdl.holders.inspector import Inspector
from gdbdl.holders.query import Budget
from gdbdl.memory import PAGE
from gdbdl.primitives import kernel, spinlock
from gdbdl.primitives.record import FUTEX_CALLS, RUNNING
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView
from gdbdl.target.futex import RESTART, is_resumed_futex, parse_futex
from gdbdl.target.procfs import DESCRIPTOR
from gdbdl.target.program import Program
from gdbdl.target.snapshot import Syscall, Task, interrupted_syscall
from gdbdl.unwind.unwinder import Frame

_FOR_EVER = ("pause", "rt_sigsuspend", "rt_sigtimedwait")
_MAX_SPINNERS = 256
_MAX_IN_OWN_LOCKS = 32  # running threads that are stopped to see whether they are in a function that the user declared
_FOR_INPUT, _CROWD = kernel.READS | kernel.POLLS, 16  # threads in one such call, at one depth
_ON_DESCRIPTOR = {
    **dict.fromkeys(("read", "readv", "pread64", "recvfrom", "recvmsg"), "from"),
    **dict.fromkeys(("write", "writev", "pwrite64", "sendto", "sendmsg", "sendfile"), "to"),
    **dict.fromkeys(("accept", "accept4", "connect", "ioctl", "fsync", "fdatasync"), "on"),
}


def view_of(program: Program) -> ProcessView:
    snapshot, arch = program.snapshot, program.arch

    def in_libc(address: int) -> bool:
        module = program.module_at(address)
        return bool(module and module.is_libc)

    def defines(address: int, name: str) -> bool:
        module = program.module_at(address)
        return bool(module and module.symbol(name))

    def maybe_shared(address: int) -> bool:
        region = snapshot.region_at(address)
        if region and region.permissions:
            return region.permissions.endswith("s")
        return not program.module_at(address)

    def waking(address: int) -> bool | None:
        if snapshot.was_live:
            return False  # a second look will tell
        running = [tid for tid, task in snapshot.tasks.items() if not task.syscall]
        if any(snapshot.known_registers(tid).get(arch.syscall_arguments[0]) == address for tid in running):
            return True
        # Threads are stopped one by one, so one that can run may have let go after the sleeper had left the queue.
        return None if not all(map(_sleeps_for_ever, snapshot.tasks.values())) else False

    def stack_pointers() -> dict[int, int]:
        tasks = snapshot.tasks.items()
        return {tid: task.sp if task.syscall else snapshot.registers(tid).get(arch.sp, 0) for tid, task in tasks}

    inner = snapshot.inner_tids
    threads = {inner.get(tid, tid): tid for tid in snapshot.tasks}
    pid = inner.get(snapshot.pid, snapshot.pid)
    return ProcessView(
        arch,
        snapshot.memory,
        threads,
        pid,
        program.libc,
        symbol=program.libc_symbol,
        in_libc=in_libc,
        defines=defines,
        maybe_shared=maybe_shared,
        ask=snapshot.ask,
        was_live=snapshot.was_live,
        sees_host=snapshot.was_live or bool(snapshot.via),
        all_threads_seen=snapshot.all_threads_seen,
        waking=waking,
        stack_pointers=stack_pointers,
    )


def _sleeps_for_ever(task: Task) -> bool:
    futex = task.syscall and parse_futex(*task.syscall)
    return not futex.timed if futex else bool(task.syscall and task.syscall.name in _FOR_EVER)


def _count(counts: Counter[tuple[int, int]], key: tuple[int, int]) -> int:
    counts[key] += 1
    return counts[key]


def _is_kept(decoded: Decoded) -> bool:
    return not (decoded.wait.may_time_out or decoded.wait.outside)


class Waits:
    """Has the catalogue decode each thread's wait, into `by_thread`. A thread that waits for no other is left out."""

    def __init__(self, view: ProcessView, inspector: Inspector, budget: Budget) -> None:
        self._catalogue, self._budget = inspector.catalogue, budget
        self._program, self._snapshot = inspector.program, inspector.program.snapshot
        self._view, self._stacks, self._inspector = view, inspector.stacks, inspector
        self.by_thread: dict[int, Decoded] = {}
        self.handlers: dict[int, int] = {}  # how many frames lie on top of the wait
        self._by_stack: dict[int, tuple[frozenset[str], bool, bool]] = {}

    def decode_all(self) -> None:
        decoded: dict[object, Decoded | None] = {}
        running, crowd = [], []
        alike: Counter[tuple[int, int]] = Counter()
        for tid, _, call, sp, pc in self._snapshot.tasks.values():
            if not call:
                running.append(tid)
            elif call.name in _FOR_INPUT and _count(alike, (pc, sp % PAGE)) > _CROWD:
                crowd.append(tid)
            elif call.name in self._catalogue.calls:
                # The fourth argument points into each thread's own stack. Only whether it is null matters.
                key: object = (pc, call.arguments[:3], not call.arguments[3])
                if self._catalogue.goes_by_stack:
                    key = key, self._stacks.representative(tid)
                is_first = key not in decoded
                if is_first:
                    decoded[key] = self._decode(tid, call, sp, 0)
                if (found := decoded[key]) and (found.by_stack or found.by_thread) and not is_first:
                    key = key, tid if found.by_thread else self._stacks.representative(tid)
                    if key not in decoded:
                        decoded[key] = self._decode(tid, call, sp, 0)
                if found := decoded[key]:
                    self.by_thread[tid] = found
        self._find_spinners(running[:_MAX_SPINNERS])
        self._decode_crowd(crowd)

    def _decode_crowd(self, crowd: Sequence[int]) -> None:
        """Each descriptor costs a look at the kernel, and a server has thousands of threads that wait for input.

        They matter if they own an awaited lock, or for as long as no other thread is known to be able to move.
        """
        found = self.by_thread.values()
        owners = {decoded.lock.owner for decoded in found} if crowd else set()
        moves = len(found) + len(crowd) < len(self._snapshot.tasks) or not all(map(_is_kept, found))
        for tid in crowd:
            if tid in owners or not moves:
                decoded = self.decode_again(tid)
                self.by_thread.update({tid: decoded} if decoded else {})
                moves = moves or not decoded or not _is_kept(decoded)

    def decode_again(self, tid: int) -> Decoded | None:
        _, _, call, sp, _ = self._snapshot.tasks[tid]
        return self._decode(tid, call, sp, 0) if call else None

    def _find_spinners(self, running: Sequence[int]) -> None:
        program = self._program
        for tid in running[:_MAX_IN_OWN_LOCKS] if self._catalogue.goes_by_stack else ():
            self._stacks.trace(tid, exact=True)
            if found := self._catalogue.decode(
                self._view, BlockedCall(tid, RUNNING, (), None, stack=self._stack(tid, 0))
            ):
                self.by_thread[tid] = found
        if self._snapshot.live and running and not any(map(spinlock.is_used_by, program.modules())):
            return  # it is not worth stopping a running thread to see where it is
        for tid in running:
            registers = self._snapshot.registers(tid)
            pc = registers.get(program.arch.pc, 0)
            if program.arch.arguments and self._is_spinning(pc):
                arguments, stack = (registers[program.arch.arguments[0]],), self._stack(tid, 0)
                call = BlockedCall(tid, RUNNING, arguments, None, functions=program.libc_names(pc), stack=stack)
                if found := self._catalogue.decode(self._view, call):
                    self.by_thread[tid] = found

    def _is_spinning(self, pc: int) -> bool:
        program = self._program
        if not program.in_libc(pc) or spinlock.FUNCTION not in program.libc_names(pc):
            return False
        # glibc's loop comes last. A thread that is before it may have just been given the lock.
        function, hint = program.function_at(pc), program.arch.spin_hint
        if not function or program.libc != "glibc":
            return True
        return hint in program.memory.read_some(function.start, pc - function.start + len(hint))

    def look_beneath_handler(self, tid: int) -> Decoded | None:
        """A handler that sleeps hides the wait that it interrupted, to which the thread will return."""
        known = self.by_thread.get(tid)
        if (known and known.lock.category == "lock") or not any(site.signal for site in self._stacks.stack(tid)):
            return None
        arch, frames = self._program.arch, self._stacks.trace(tid).frames
        for index in (index + 1 for index, frame in enumerate(frames[:-1]) if frame.is_signal):
            registers = frames[index].registers
            call = interrupted_syscall(arch, registers, self._program.memory)
            found = call and self._decode(tid, call, registers[arch.sp], index)
            is_over = found and (found.lock.busy or found.lock.pattern == patterns.CORRUPT_LOCK)  # released meanwhile
            if found and found.lock.category in ("lock", "thread") and not is_over:
                self.by_thread[tid], self.handlers[tid] = found, index
                return found
        return None

    def _decode(self, tid: int, call: Syscall, sp: int, depth: int) -> Decoded | None:
        futex = parse_futex(*call)
        call = call if futex else kernel.resumed(call)
        if not futex and call.name in FUTEX_CALLS:
            return None
        if call.name == RESTART and not is_resumed_futex(call.arguments, self._view.memory):
            return None
        representative = tid if depth else self._stacks.representative(tid)
        if depth or representative not in self._by_stack:
            context = self._context(self._stacks.trace(representative).frames[depth:])
            context = context if depth else self._by_stack.setdefault(representative, context)
        else:
            context = self._by_stack[representative]
        blocked = BlockedCall(tid, call.name, call.arguments, futex, sp, *context, stack=self._stack(tid, depth))
        return self._catalogue.decode(self._view, blocked)

    def _stack(self, tid: int, depth: int) -> ThreadStack:
        return ThreadStack(self._inspector, self._budget, tid, depth)

    def _context(self, frames: Sequence[Frame]) -> tuple[frozenset[str], bool, bool]:
        """The `functions`, `named` and `hand_made` of a BlockedCall."""
        functions = self._stacks.library_functions(frames)
        module = self._program.module_at(frames[0].inside) if frames else None
        elsewhere = bool(module and not module.is_libc and not module.is_static and module.name != "[vdso]")
        # Without a whole walk out of libc, a missing name proves nothing.
        walked = any(frame.is_signal or not self._program.in_libc(frame.inside) for frame in frames)
        return functions, walked and self._has_libc_symbols, elsewhere or "syscall" in functions

    @cached_property
    def _has_libc_symbols(self) -> bool:
        return self._program.libc_symbol("pthread_create") is not None

    def activity(self, task: Task) -> str | None:
        """What a thread that waits for no other is doing."""
        if not task.syscall:
            return None
        name, arguments = task.syscall
        if name == "restart_syscall":
            return "a timed sleep"
        if name not in _ON_DESCRIPTOR:
            return name if " " in name else f"{name}()"
        number = arguments[0] & 0xFFFFFFFF
        target = self._snapshot.ask(DESCRIPTOR, number)
        return f"{name}() {_ON_DESCRIPTOR[name]} " + (f"{target} (fd {number})" if target else f"fd {number}")
