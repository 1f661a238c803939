"""Look forward: run a copy of a thread in Unicorn, as if its wait had just ended, and see what it releases.

An unlock with no lock before it names a lock that the thread holds, by its real address. The emulator works on copies
of the target's pages and makes no system call, so nothing that the code does can reach the target or this machine.
"""

from __future__ import annotations

import importlib
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from gdbdl.machine import calls
from gdbdl.machine.code import Callee, Code
from gdbdl.machine.libc_models import SCRATCH, SCRATCH_SIZE, Fault, LibcModels, runs_for_real
from gdbdl.machine.results import WAKE, Rehearsal, Release
from gdbdl.memory import PAGE
from gdbdl.primitives.record import WORD, Effect
from gdbdl.primitives.view import Watch
from gdbdl.unwind.unwinder import ADDRESS_BITS, Frame

_CLAIM_BLOCKS = 64  # within these, the waiter for a lock claims the word
_FRAME_BLOCKS = 2500  # then the frame is taken to be looping
_THREAD_BLOCKS = 10_000
_TRANSLATION_BUFFER = 16 << 20  # by default Unicorn reserves a gigabyte, and exits the process if it cannot
_MAX_PAGES = 384
_MAX_REPEATED_SLEEPS = 40  # at one call; a loop that waits for another thread never ends here
_MAX_RETAKES = 3  # of a lock that it held at the start; by then it is going round its main loop
_POISON = 0x0BAD_0000_0000  # stands for a register that is not known; nothing is mapped there
_SUPERVISOR_CALL = 2  # QEMU's EXCP_SWI
_FUTEX_WAITS, _FUTEX_WAKES = (0, 9), (1, 10)


def rehearse(
    code: Code,
    frames: Sequence[Frame],
    awaited: int | None,
    watched: Mapping[int, Watch],
    deadline: float,
    *,
    brief: bool,
    own_frames: int,
) -> Rehearsal:
    """`awaited` is the lock that the thread sleeps on. A `brief` one shows only `takes_awaited`.
    The first `own_frames` are a primitive's, and are left as a library's are.

    Raises ImportError without Unicorn.
    """
    return Emulator(code, frames, awaited, watched, deadline).play(
        2 * _CLAIM_BLOCKS if brief else _THREAD_BLOCKS, own_frames
    )


class Emulator:
    def __init__(
        self, code: Code, frames: Sequence[Frame], awaited: int | None, watched: Mapping[int, Watch], deadline: float
    ) -> None:
        import unicorn

        self._code, self._program, self._arch = code, code.program, code.program.arch
        self._frames, self._awaited, self._watched, self._deadline = frames, awaited, watched, deadline
        assert self._arch.unicorn
        family, mode, constants, self._prefix = self._arch.unicorn
        self._constants = importlib.import_module(f"unicorn.{constants}")
        self._error = unicorn.UcError
        self._cpu = cpu = unicorn.Uc(getattr(unicorn, family), getattr(unicorn, mode))
        cpu.ctl_set_tcg_buffer_size(_TRANSLATION_BUFFER)
        if self._arch.link:  # the default model lacks atomics and pointer authentication
            cpu.ctl_set_cpu_model(self._constants.UC_CPU_ARM64_MAX)
        cpu.mem_map(SCRATCH, SCRATCH_SIZE)
        cpu.hook_add(unicorn.UC_HOOK_MEM_UNMAPPED, lambda _, __, at, size, *___: self._map(at, size))
        cpu.hook_add(unicorn.UC_HOOK_BLOCK, self._on_block)
        if self._arch.link:
            cpu.hook_add(unicorn.UC_HOOK_INTR, self._on_exception)
        else:
            cpu.hook_add(unicorn.UC_HOOK_INSN, self._on_syscall, None, 1, 0, self._constants.UC_X86_INS_SYSCALL)
        for address in watched:
            cpu.hook_add(unicorn.UC_HOOK_MEM_WRITE, self._on_store, None, address, address + 3)
        self._libc = LibcModels(self._read, self._write)
        self._pages: set[int] = set()
        self._callees: dict[int, Callee | None] = {}
        self._taken: Counter[int] = Counter()
        self._retaken: Counter[int] = Counter()
        self._releases: list[Release] = []
        self._to_restore: list[int] = []
        self._once_returns: list[int] = []
        self._sleeps: Counter[int] = Counter()
        self._index = self._last = 0  # the innermost frame that has not returned, and the user's outermost
        self._blocks = self._frame_blocks = self._frame_limit = 0
        self._sure, self._takes_awaited, self._in_libc = True, False, False
        self._stop: tuple[str, Callee | None] = ("", None)

    def play(self, blocks: int, own_frames: int) -> Rehearsal:
        self._frame_blocks = min(blocks, _FRAME_BLOCKS)
        ours = [
            index
            for index, frame in enumerate(self._frames)
            if index >= own_frames and not self._code.is_library(frame)
        ]
        if not ours:
            return Rehearsal()
        self._last, index = ours[-1], ours[0]
        if self._awaited is not None:
            if index == 0 or "syscall" in self._program.libc_names(self._frames[index - 1].inside):
                self._free(self._awaited)
            else:
                self._taken[self._awaited] += 1
        elif index and self._in_lock_function(index - 1):
            self._sure = False  # caught inside a call that takes or releases, with no telling how far it had got
        while index <= self._last and self._blocks < blocks and time.process_time() < self._deadline:
            outcome = self._run_from(index)
            if outcome == "finished":
                return Rehearsal(tuple(self._releases), self._sure, self._takes_awaited)
            self._sure = self._sure and outcome == "signal"
            index = next((i for i in ours if i > self._index), self._last + 1)
        return Rehearsal(tuple(self._releases), False, self._takes_awaited)

    def _in_lock_function(self, index: int) -> bool:
        effects = [self._code.effects.get(name) for name in self._program.libc_names(self._frames[index].inside)]
        locking = (e for e in effects if e and e.action in ("acquire", "release") and not e.indirect)
        return any(not self._code.catalogue.traits[effect.type].initialises for effect in locking)

    def _free(self, address: int) -> None:
        """Let the waiter's own code take the word."""
        if self._map(address, 4):
            self._write(address, bytes(4))

    def _run_from(self, index: int) -> str:
        """Resume a frame as if its callee had just returned 0. Gives why it stopped: finished, signal or cut."""
        arch, frame = self._arch, self._frames[index]
        self._index, self._frame_limit, self._in_libc = index, self._blocks + self._frame_blocks, False
        for name in {*arch.dwarf, arch.thread_pointer, "eflags" if "eflags" in frame.registers else arch.sp}:
            self._set(name, frame.registers.get(name, SCRATCH + PAGE if name == arch.thread_pointer else _POISON))
        if not frame.interrupted:
            self._set(arch.result, 0)
        pc = frame.pc
        while True:
            self._stop = ("cut", None)
            try:
                self._cpu.emu_start(pc, 0)
                reason, callee = self._stop
                if callee is None:
                    return reason
                pc = self._call(callee)
            except Fault:
                return "cut"
            except self._error:
                # A return address that the real processor signed keeps its signature here.
                signed = self._get(arch.pc)
                pc = signed & ADDRESS_BITS
                if not arch.link or pc == signed or not self._program.function_at(pc):
                    return "cut"

    def _halt(self, reason: str, callee: Callee | None = None) -> None:
        self._stop = reason, callee
        self._cpu.emu_stop()

    def _on_block(self, _: Any, address: int, __: int, ___: Any) -> None:
        self._blocks += 1
        if self._blocks > self._frame_limit or (self._blocks % 256 == 0 and time.process_time() > self._deadline):
            return self._halt("cut")
        while self._to_restore:  # another thread's hold on it has not ended, and nor has an outer one of this thread's
            word = self._to_restore.pop()
            self._write(word, self._program.memory.read(word, 4) or bytes(4))
        if self._once_returns and address == self._once_returns[-1]:
            self._once_returns.pop()
            self._set(self._arch.result, 0)
        caller = self._frames[self._index + 1] if self._index + 1 < len(self._frames) else None
        if caller and address == caller.pc and self._get(self._arch.sp) == caller.registers[self._arch.sp]:
            self._index, self._frame_limit = self._index + 1, self._blocks + self._frame_blocks
            self._in_libc = self._program.in_libc(address)
            if self._index > self._last or caller.is_signal:
                self._halt("signal" if caller.is_signal else "finished")
            return None
        if address not in self._callees:
            self._callees[address] = self._library_entry(address)
        callee = self._callees[address]
        if callee is None:
            self._in_libc = False
        elif runs_for_real(callee.name) and callee.address == address:
            self._in_libc = True
        elif not self._in_libc or (
            callee.address == address and self._code.is_known(callee.name) and self._starts(address)
        ):
            self._halt("call", callee)
        return None

    def _starts(self, address: int) -> bool:
        function = self._program.function_at(address)
        return bool(function and function.start == address)

    def _library_entry(self, address: int) -> Callee | None:
        """What to stand in for, if this block is a PLT stub or is in the C library."""
        program = self._program
        if program.in_libc(address):
            callee = self._code.callee(address)
            return callee if callee and callee.name else Callee(address, self._imported_as(address), True)
        module, function = program.module_at(address), program.function_at(address)
        # Decoding costs more than emulating, so only a block that may be a stub or a named function is looked at.
        if not module or not (not function or function.start == address or module.in_plt(address)):
            return None
        callee = self._code.callee(address)
        return callee if callee and (callee.address != address or self._code.is_known(callee.name)) else None

    def _imported_as(self, address: int) -> str:
        """The name of a string function that the loader picked for this processor, which has none of its own."""
        module = self._program.module_at(self._frames[self._index].inside)
        slots = module.slots_holding(address) if module else []
        return next(filter(None, map(module.import_at, slots)), "") if module else ""

    def _call(self, callee: Callee) -> int:
        """Stand in for a library function, or pass through a PLT stub. Gives the address to go on from."""
        arch = self._arch
        if not self._code.is_known(callee.name):
            callee = callee if callee.address else self._bind(callee)
            if callee.address and (runs_for_real(callee.name) or not callee.in_libc):
                return callee.address
        if calls.never_returns(callee.name):
            raise Fault
        sp = self._get(arch.sp)
        back = self._get(arch.link) if arch.link else int.from_bytes(self._read(sp, arch.word), "little")
        arguments = [self._get(name) for name in arch.arguments[:4]]
        effect = self._code.effects.get(callee.name)
        if effect and effect.action == "enter" and not any(self._read(arguments[0], 4)):
            self._write(arguments[0], b"\2")  # pthread_once: done. The initialiser returns straight to the caller.
            self._once_returns.append(back)
            return arguments[1]
        if (effect and effect.action == "sleep") or self._libc.sleeps(callee.name):
            self._sleeps[back] += 1
            if self._sleeps[back] > _MAX_REPEATED_SLEEPS:
                raise Fault
        if effect:
            self._apply(effect, arguments[effect.argument])
        elif callee.name == "syscall":
            self._futex(*arguments[:3])
        self._set(arch.result, effect.success if effect else self._libc.call(callee.name, arguments))
        self._set(arch.sp, sp + (0 if arch.link else arch.word))
        return back

    def _bind(self, callee: Callee) -> Callee:
        """Do the loader's work for a slot that has not been used yet."""
        for module in self._program.modules():
            if symbol := module.symbol(callee.name):
                return Callee(symbol.address, callee.name, module.is_libc)
        return callee

    def _apply(self, effect: Effect, address: int) -> None:
        if effect.action == "acquire":
            self._taken[address] += 1
            self._retaken[address] += any(release.address == address for release in self._releases)
            if self._retaken[address] > _MAX_RETAKES:
                raise Fault
        elif effect.action == "release":
            self._release(address, effect.type)
        elif effect.action == "signal":
            self._releases.append(Release(address, effect.type, self._sure))

    def _release(self, address: int, kind: str) -> None:
        if self._taken[address]:
            self._taken[address] -= 1
        else:
            self._releases.append(Release(address, kind, self._sure))

    def _futex(self, number: int, address: int, op: int) -> None:
        if self._arch.syscalls.get(number) != "futex":
            return
        if op & 0x7F in _FUTEX_WAKES:
            self._releases.append(Release(address, WAKE, self._sure))
        elif op & 0x7F in _FUTEX_WAITS:
            self._takes_awaited = self._takes_awaited and not (address == self._awaited and self._index < 4)
            self._sleeps[address] += 1
            if self._sleeps[address] > 3:
                raise Fault
            self._free(address)  # as its holder would

    def _on_exception(self, _: Any, number: int, __: Any) -> None:
        if number == _SUPERVISOR_CALL:
            self._on_syscall()
        else:
            self._halt("cut")

    def _on_syscall(self, *_: Any) -> None:
        arch = self._arch
        number = self._get(arch.syscall_number if arch.link else arch.result)
        try:
            self._futex(number, *map(self._get, arch.syscall_arguments[:2]))
        except Fault:
            self._halt("cut")
        self._set(arch.result, 0)

    def _on_store(self, _: Any, __: int, address: int, size: int, value: int, ___: Any) -> None:
        watch = self._watched.get(address)
        if watch is None or size > 4:
            return
        old = int.from_bytes(self._read(address, 4), "little") & watch.bits
        new = value & watch.bits
        if (old and not new) or (watch.unit and old - new == watch.unit):
            self._to_restore += [address] if self._taken[address] == 1 else []
            self._release(address, WORD)
        elif (new and not old) or (watch.unit and new - old == watch.unit):
            self._taken[address] += 1
            self._takes_awaited = self._takes_awaited or (address == self._awaited and self._blocks < _CLAIM_BLOCKS)

    def _map(self, address: int, size: int) -> bool:
        for base in range(address & -PAGE, address + size, PAGE):
            if base not in self._pages and not SCRATCH <= base < SCRATCH + SCRATCH_SIZE:
                data = self._program.memory.page(base)
                if not data or len(self._pages) >= _MAX_PAGES:
                    return False
                self._pages.add(base)
                self._cpu.mem_map(base, PAGE)
                self._cpu.mem_write(base, data)
        return True

    def _read(self, address: int, size: int) -> bytes:
        if not self._map(address, size):
            raise Fault
        return bytes(self._cpu.mem_read(address, size))

    def _write(self, address: int, data: bytes) -> None:
        if not self._map(address, len(data)):
            raise Fault
        self._cpu.mem_write(address, data)

    def _get(self, name: str) -> int:
        return int(self._cpu.reg_read(getattr(self._constants, self._prefix + name.upper())))

    def _set(self, name: str, value: int) -> None:
        self._cpu.reg_write(getattr(self._constants, self._prefix + name.upper()), value & (1 << 64) - 1)
