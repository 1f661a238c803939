"""Everything that differs between processors, apart from the instruction sets in `machine/lift_*`."""

from __future__ import annotations

from collections.abc import Mapping

from gdbdl.records import NamedTuple


class Arch(NamedTuple):
    name: str
    machine: int  # e_machine
    word: int
    gregset: tuple[str, ...]  # the order of registers in NT_PRSTATUS and PTRACE_GETREGSET
    dwarf: tuple[str, ...]  # registers by DWARF number
    pc: str
    sp: str
    fp: str
    link: str | None  # None where a call pushes its return address
    thread_pointer: str
    callee_saved: tuple[str, ...]
    arguments: tuple[str, ...]
    result: str
    syscall_number: str
    syscall_arguments: tuple[str, ...]
    syscall_instruction: bytes
    syscalls: Mapping[int, str]  # those that a thread can sleep in, or that say how it died
    sigreturn: bytes  # the code that a signal handler returns to
    siginfo: int  # offsets from sp in that frame
    sigmask: int
    sigcontext: int
    sigcontext_registers: tuple[str, ...]
    pthread_tid: int  # offset of `tid` in glibc's struct pthread
    pthread_at_thread_pointer: bool  # else it lies just below
    mutex_format: str  # struct format of lock, count, owner and the two fields that swap places
    mutex_kind_first: bool
    mutex_size: int
    rwlock_format: str  # readers, writers, two futex words, two pads, then the fields named next
    rwlock_tail: tuple[str, ...]
    spin_hint: bytes = b""  # the instruction that begins the loop in glibc's pthread_spin_lock
    lifter: str | None = None  # the module in `machine` that decodes its instructions
    unicorn: tuple[int, int, str, str] | None = None  # uc_arch, uc_mode, the constants' module, their prefix
    gdb_names: tuple[str, ...] = ()


def _names(text: str) -> tuple[str, ...]:
    return tuple(text.split())


def _numbered(text: str) -> dict[int, str]:
    return {int(number): name for number, _, name in (pair.partition(":") for pair in text.split())}


X86_64 = Arch(
    name="x86-64",
    machine=62,
    word=8,
    gregset=_names(
        "r15 r14 r13 r12 rbp rbx r11 r10 r9 r8 rax rcx rdx rsi rdi orig_rax rip cs eflags rsp ss "
        "fs_base gs_base ds es fs gs"
    ),
    dwarf=_names("rax rdx rcx rbx rsi rdi rbp rsp r8 r9 r10 r11 r12 r13 r14 r15 rip"),
    pc="rip",
    sp="rsp",
    fp="rbp",
    link=None,
    thread_pointer="fs_base",
    callee_saved=_names("rbx rbp r12 r13 r14 r15"),
    arguments=_names("rdi rsi rdx rcx r8 r9"),
    result="rax",
    syscall_number="orig_rax",
    syscall_arguments=_names("rdi rsi rdx r10 r8 r9"),
    syscall_instruction=b"\x0f\x05",
    syscalls=_numbered(
        "4:stat 6:lstat 21:access 59:execve 137:statfs 262:newfstatat 269:faccessat 332:statx "
        "0:read 1:write 2:open 7:poll 16:ioctl 17:pread64 18:pwrite64 19:readv 20:writev 23:select 24:sched_yield "
        "34:pause 35:nanosleep 40:sendfile 42:connect 43:accept 44:sendto 45:recvfrom 46:sendmsg 47:recvmsg 56:clone "
        "58:vfork 61:wait4 65:semop 69:msgsnd 70:msgrcv 72:fcntl 73:flock 74:fsync 75:fdatasync 128:rt_sigtimedwait "
        "130:rt_sigsuspend 202:futex 208:io_getevents 219:restart_syscall 220:semtimedop 230:clock_nanosleep "
        "232:epoll_wait 234:tgkill 247:waitid 257:openat 270:pselect6 271:ppoll 275:splice 281:epoll_pwait 288:accept4 "
        "426:io_uring_enter 435:clone3 441:epoll_pwait2 449:futex_waitv"
    ),
    sigreturn=b"\x48\xc7\xc0\x0f\x00\x00\x00\x0f\x05",
    siginfo=304,
    sigmask=296,
    sigcontext=40,
    sigcontext_registers=_names("r8 r9 r10 r11 r12 r13 r14 r15 rdi rsi rbp rbx rdx rax rcx rsp rip eflags"),
    pthread_tid=720,
    pthread_at_thread_pointer=True,
    mutex_format="<IIiIi",
    mutex_kind_first=False,
    mutex_size=40,
    rwlock_format="<6Iii16xI",
    rwlock_tail=_names("writer shared flags"),
    spin_hint=b"\xf3\x90",
    lifter="lift_x86",
    unicorn=(4, 8, "x86_const", "UC_X86_REG_"),
    gdb_names=("i386:x86-64", "i386:x86-64:intel"),
)

_X = tuple(f"x{number}" for number in range(31))
AARCH64 = Arch(
    name="aarch64",
    machine=183,
    word=8,
    gregset=(*_X, "sp", "pc", "pstate"),
    dwarf=(*_X, "sp"),
    pc="pc",
    sp="sp",
    fp="x29",
    link="x30",
    thread_pointer="tpidr_el0",
    callee_saved=_X[19:30],
    arguments=_X[:8],
    result="x0",
    syscall_number="x8",
    syscall_arguments=_X[:6],
    syscall_instruction=b"\x01\x00\x00\xd4",
    syscalls=_numbered(
        "43:statfs 48:faccessat 79:newfstatat 221:execve 291:statx "
        "4:io_getevents 22:epoll_pwait 25:fcntl 29:ioctl 32:flock 56:openat 63:read 64:write 65:readv 66:writev "
        "67:pread64 68:pwrite64 71:sendfile 72:pselect6 73:ppoll 76:splice 82:fsync 83:fdatasync 95:waitid 98:futex "
        "101:nanosleep 115:clock_nanosleep 124:sched_yield 128:restart_syscall 131:tgkill 133:rt_sigsuspend "
        "137:rt_sigtimedwait 188:msgrcv 189:msgsnd 192:semtimedop 193:semop 202:accept 203:connect 206:sendto "
        "207:recvfrom 211:sendmsg 212:recvmsg 220:clone 242:accept4 260:wait4 426:io_uring_enter 435:clone3 "
        "441:epoll_pwait2 449:futex_waitv"
    ),
    sigreturn=b"\x68\x11\x80\xd2\x01\x00\x00\xd4",
    siginfo=0,
    sigmask=168,
    sigcontext=312,
    sigcontext_registers=(*_X, "sp", "pc"),
    pthread_tid=208,
    pthread_at_thread_pointer=False,
    mutex_format="<IIiIi",
    mutex_kind_first=False,
    mutex_size=48,
    rwlock_format="<6Iii16xI",
    rwlock_tail=_names("writer shared flags"),
    lifter="lift_aarch64",
    unicorn=(2, 0, "arm64_const", "UC_ARM64_REG_"),
    gdb_names=("aarch64",),
)

I386 = Arch(
    name="i386",
    machine=3,
    word=4,
    gregset=_names("ebx ecx edx esi edi ebp eax ds es fs gs orig_eax eip cs eflags esp ss"),
    dwarf=_names("eax ecx edx ebx esp ebp esi edi eip"),
    pc="eip",
    sp="esp",
    fp="ebp",
    link=None,
    thread_pointer="gs_base",
    callee_saved=_names("ebx ebp esi edi"),
    arguments=(),
    result="eax",
    syscall_number="orig_eax",
    syscall_arguments=_names("ebx ecx edx esi edi ebp"),
    syscall_instruction=b"\xcd\x80",
    syscalls=_numbered(
        "0:restart_syscall 3:read 4:write 5:open 7:waitpid 29:pause 54:ioctl 55:fcntl 102:socketcall 114:wait4 "
        "118:fsync 120:clone 142:select 143:flock 145:readv 146:writev 158:sched_yield 162:nanosleep 168:poll "
        "177:rt_sigtimedwait 179:rt_sigsuspend 190:vfork 221:fcntl 240:futex 256:epoll_wait 267:clock_nanosleep "
        "270:tgkill 284:waitid 295:openat 308:pselect6 309:ppoll 313:splice 319:epoll_pwait 364:accept4 "
        "407:clock_nanosleep 413:pselect6 414:ppoll 422:futex 435:clone3"
    ),
    sigreturn=b"\xb8\xad\x00\x00\x00\xcd\x80",  # frames without siginfo are left to the vDSO's unwind table
    siginfo=12,
    sigmask=248,
    sigcontext=176,
    sigcontext_registers=_names("edi esi ebp esp ebx edx ecx eax trapno err eip"),
    pthread_tid=104,
    pthread_at_thread_pointer=True,
    mutex_format="<IIiiI",
    mutex_kind_first=True,
    mutex_size=24,
    rwlock_format="<6IBB2xi",
    rwlock_tail=_names("flags shared writer"),
    gdb_names=("i386", "i386:intel"),
)

ARCHES = (X86_64, AARCH64, I386)

# For naming a processor that is not supported, by e_machine.
OTHER_MACHINES = _numbered("2:SPARC 8:MIPS 20:PowerPC 21:PowerPC64 22:s390 40:ARM 43:SPARCv9 243:RISC-V 258:LoongArch")


def by_machine(machine: int, word: int) -> Arch | None:
    return next((arch for arch in ARCHES if (arch.machine, arch.word) == (machine, word)), None)
