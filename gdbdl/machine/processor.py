"""One emulated processor: as much of Unicorn's C interface (unicorn/unicorn.h) as the sandbox needs."""

from __future__ import annotations

import ctypes
import mmap
from collections.abc import Callable
from ctypes import CFUNCTYPE, POINTER, byref, c_bool, c_int, c_size_t, c_uint32, c_uint64, c_void_p
from typing import Any

from gdbdl.arch import Arch
from gdbdl.machine import c_libraries

_VERSION = range(0x02_01_03_00, 0x02_02_00_00)
_BUFFER = 16 << 20  # for translated code. By default Unicorn reserves a gigabyte, and exits the process if it cannot.
_SUPERVISOR_CALL = 2  # QEMU's EXCP_SWI
_EVERYWHERE = (1, 0)  # as the first and last address of a hook

_READ_ONLY, _WRITABLE = 5, 7  # uc_prot; both can be run
_WRITE, _FETCH = 17, 18  # uc_mem_type
_INTERRUPT, _INSTRUCTION, _BLOCK, _LOADS, _STORES, _TLB_FILL = 1, 2, 8, 1024, 2048, 1 << 17  # uc_hook_type
_CPU_MODEL, _FLUSH_CODE, _FLUSH_TLB, _TLB_TYPE, _BUFFER_SIZE = 7, 10, 11, 12, 13  # uc_control_type
_TLB_VIRTUAL = 1

_ON_BLOCK = CFUNCTYPE(None, c_void_p, c_uint64, c_uint32)
_ON_PAGE = CFUNCTYPE(c_bool, c_void_p, c_uint64, c_int, POINTER(c_uint32))  # uc_tlb_entry, as 32-bit words
_ON_ACCESS = CFUNCTYPE(None, c_void_p, c_int, c_uint64, c_int, c_uint64)
_ON_INTERRUPT = CFUNCTYPE(None, c_void_p, c_uint32)
_ON_INSTRUCTION = CFUNCTYPE(None)


class Processor:
    """Raises ImportError without Unicorn. An exception in a hook stops the run, and comes out of `run`.

    `memory` is all that it has, and `on_page` says which page of that an address means. Mapping each page by itself
    would cost 0.2 ms, more than all the rest of running its code.
    """

    def __init__(self, arch: Arch, memory: mmap.mmap) -> None:
        assert arch.unicorn
        family, mode, module, self._prefix = arch.unicorn
        libraries = c_libraries.candidates("unicorn", "libunicorn.so.2", "libunicorn.so.2")
        library = next((each for each in libraries if each.uc_version(None, None) in _VERSION), None)
        self._engine, self._constants = c_void_p(), c_libraries.constants("unicorn", module)
        if not library or library.uc_open(family, mode, byref(self._engine)):
            raise ImportError("unicorn")
        self._library, self._arch = library, arch
        self._numbers: dict[str, int] = {}
        self._value = c_uint64()
        self._value_pointer = byref(self._value)
        self._hooks: dict[int, object] = {}  # the library does not keep the callbacks alive
        self._error: BaseException | None = None
        self._control(_BUFFER_SIZE, _BUFFER)
        if arch.link:  # the default model lacks atomics and pointer authentication
            self._control(_CPU_MODEL, self._constants["UC_CPU_ARM64_MAX"])
        self._control(_TLB_TYPE, _TLB_VIRTUAL)
        self._memory = ctypes.c_char.from_buffer(memory)
        self._call("uc_mem_map_ptr", c_uint64(0), c_size_t(len(memory)), _WRITABLE, byref(self._memory))

    def __del__(self) -> None:
        if "_library" in vars(self):
            self._library.uc_close(self._engine)

    def _call(self, function: str, *arguments: object) -> None:
        if status := getattr(self._library, function)(self._engine, *arguments):
            raise RuntimeError(f"Unicorn's {function} failed with error {status}")

    def _control(self, setting: int, *values: int) -> None:
        self._call("uc_ctl", 1 << 30 | len(values) << 26 | setting, *values)  # UC_CTL_WRITE

    def run(self, pc: int) -> bool:
        """Until `stop`. False where the code touches what is not there, or cannot be run."""
        status = self._library.uc_emu_start(self._engine, c_uint64(pc), None, None, None)
        if self._error:
            error, self._error = self._error, None
            raise error
        return not status

    def stop(self) -> None:
        self._library.uc_emu_stop(self._engine)

    def forget_code(self) -> None:
        """Have it translated again, as it must be to call a new kind of hook."""
        self._control(_FLUSH_CODE)

    def forget_pages(self) -> None:
        """Have `on_page` asked again."""
        self._control(_FLUSH_TLB)

    def _number(self, register: str) -> int:
        return self._numbers.setdefault(register, self._constants[self._prefix + register.upper()])

    def get(self, register: str) -> int:
        self._value.value = 0  # a narrow register fills only its own bytes
        number = self._numbers.get(register) or self._number(register)
        self._library.uc_reg_read(self._engine, number, self._value_pointer)
        return self._value.value

    def set(self, register: str, value: int) -> None:
        self._value.value = value
        number = self._numbers.get(register) or self._number(register)
        self._library.uc_reg_write(self._engine, number, self._value_pointer)

    def save(self) -> object:
        """The registers."""
        context = _Context(self._library)
        self._call("uc_context_alloc", byref(context.pointer))
        self._call("uc_context_save", context.pointer)
        return context

    def restore(self, context: object) -> None:
        assert isinstance(context, _Context)
        self._call("uc_context_restore", context.pointer)

    def on_block(self, hook: Callable[[int, int], None]) -> None:
        """With its address and size, before it runs."""

        def call(_: object, address: int, size: int) -> None:
            try:
                hook(address, size)
            except BaseException as error:
                self._fail(error)

        self._hook(_BLOCK, _ON_BLOCK(call), _EVERYWHERE)

    def on_page(self, hook: Callable[[int, bool], tuple[int, bool] | None]) -> None:
        """With a page's address and whether it is to be run. It gives its offset, and whether it may be written."""

        def call(_: object, address: int, kind: int, entry: Any) -> bool:
            if found := hook(address, kind == _FETCH):
                entry[0], entry[1], entry[2] = found[0], 0, _WRITABLE if found[1] else _READ_ONLY
            return bool(found)

        self._hook(_TLB_FILL, _ON_PAGE(self._guarded(call)), _EVERYWHERE)

    def on_access(self, hook: Callable[[int, int, int | None], None], stores_in: range | None = None) -> int:
        """With the offset in memory, the size and what is stored: for all accesses, or only `stores_in` these."""

        def call(_: object, kind: int, address: int, size: int, value: int) -> None:
            hook(address, size, value & (1 << 8 * size) - 1 if kind == _WRITE else None)

        kind, span = (_STORES, (stores_in[0], stores_in[-1])) if stores_in else (_LOADS | _STORES, _EVERYWHERE)
        return self._hook(kind, _ON_ACCESS(self._guarded(call)), span)

    def on_syscall(self, hook: Callable[[], None]) -> None:
        """In place of the kernel. Any other exception ends the run."""
        if self._arch.link:
            call = self._guarded(lambda _, number: hook() if number == _SUPERVISOR_CALL else self.stop())
            self._hook(_INTERRUPT, _ON_INTERRUPT(call), _EVERYWHERE)
        else:
            syscall = self._constants["UC_X86_INS_SYSCALL"]
            self._hook(_INSTRUCTION, _ON_INSTRUCTION(self._guarded(hook)), _EVERYWHERE, syscall)

    def unhook(self, handle: int) -> None:
        self._call("uc_hook_del", c_size_t(handle))
        del self._hooks[handle]

    def _hook(self, kind: int, callback: object, span: tuple[int, int], *more: int) -> int:
        handle = c_size_t()
        self._call("uc_hook_add", byref(handle), kind, callback, None, *map(c_uint64, span), *more)
        self._hooks[handle.value] = callback
        return handle.value

    def _guarded(self, hook: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: object) -> Any:
            try:
                return hook(*arguments)
            except BaseException as error:
                return self._fail(error)

        return call

    def _fail(self, error: BaseException) -> None:
        self._error = self._error or error
        self.stop()


class _Context:
    def __init__(self, library: ctypes.PyDLL) -> None:
        self._free, self.pointer = library.uc_context_free, c_void_p()

    def __del__(self) -> None:
        if self.pointer:
            self._free(self.pointer)
