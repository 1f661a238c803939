"""Why the kernel will not let a process be traced or read, and the fix.

The kernel says only EPERM, so its checks are repeated here from /proc, in the order of `__ptrace_may_access`,
`cap_ptrace_access_check` and `yama_ptrace_access_check`.
"""

from __future__ import annotations

import os
import pwd

from gdbdl.errors import GdbdlError
from gdbdl.records import NamedTuple

_CAP_DAC_OVERRIDE = 1 << 1
_CAP_DAC_READ_SEARCH = 1 << 2
_CAP_SYS_PTRACE = 1 << 19
_PF_KTHREAD = 0x00200000

_GRANT = (
    "Grant it: --cap-add=SYS_PTRACE for Docker and Podman, securityContext.capabilities in Kubernetes, "
    "CapabilityBoundingSet= in a systemd unit. Or run gdbdl on the host"
)
_FROM_A_CORE = "take a core with `kill -ABRT`, which ends the process, and run gdbdl on that"


class _Task(NamedTuple):
    pid: int
    name: str
    parent: int
    dead: bool
    tracer: int
    uids: tuple[int, ...]  # real, effective, saved
    gids: tuple[int, ...]
    permitted: int
    effective: int
    seccomp: bool


def explain(pid: int, proc: str = "/proc") -> GdbdlError:
    """The error to raise once tracing or reading `pid` has failed."""
    caller = _task(f"{proc}/self")
    if caller is None:
        return GdbdlError(f"{proc} is not mounted for this PID namespace", "Mount it: mount -t proc proc /proc")
    target = _task(f"{proc}/{pid}")
    if target is None:
        return _missing(pid, proc)
    threads = [thread for tid in _listing(f"{proc}/{pid}/task") if (thread := _task(f"{proc}/{pid}/task/{tid}"))]
    if _is_kernel_thread(pid, proc):
        return GdbdlError(f"process {pid} is a kernel thread", f"It has no user memory; see /proc/{pid}/stack")
    if all(thread.dead for thread in [target, *threads]):
        return GdbdlError(
            f"process {pid} has exited, and is a zombie",
            f"Its parent has not waited for it, and may be what hangs: gdbdl attach {target.parent}",
        )
    why, remedy = (
        _credentials(caller, target, proc)
        or _other_tracer(caller, threads, proc)
        or _yama(caller, target, proc)
        or _confinement(caller, proc)
    )
    return GdbdlError(f"cannot trace process {pid}: {why}", remedy)


def _missing(pid: int, proc: str) -> GdbdlError:
    mounts = (line.split() for line in _text(f"{proc}/self/mounts").splitlines())
    if any(fields[1:3] == ["/proc", "proc"] and "hidepid=" in fields[3] for fields in mounts if len(fields) > 3):
        return GdbdlError(
            f"no process {pid} is visible, and /proc hides those of other users (hidepid)",
            "Check the id, and run gdbdl as the process's user or as root",
        )
    return GdbdlError(
        f"there is no process {pid}", "Check the id with ps. A process has one id in its container, another on the host"
    )


def _credentials(caller: _Task, target: _Task, proc: str) -> tuple[str, str] | None:
    same_user = set(target.uids) == {caller.uids[0]}
    if caller.effective & _CAP_SYS_PTRACE:
        if not same_user and not caller.effective & (_CAP_DAC_OVERRIDE | _CAP_DAC_READ_SEARCH):
            return "its files in /proc belong to another user, and gdbdl lacks CAP_DAC_READ_SEARCH", "Run it as root"
        return None
    if not same_user:
        owner = _user(next(uid for uid in target.uids if uid != caller.uids[0]))
        return _unprivileged(caller, f"it belongs to another user ({owner})")
    if set(target.gids) != {caller.gids[0]}:
        return _unprivileged(caller, "it runs with another group")
    if _owner(f"{proc}/{target.pid}/status") not in (None, target.uids[1]):  # given to root when not dumpable
        return _unprivileged(caller, "it is not dumpable (it changed its user, or called prctl)")
    if target.permitted & ~caller.permitted:
        return _unprivileged(caller, "it has capabilities that gdbdl does not")
    return None


def _unprivileged(caller: _Task, why: str, alternative: str = "") -> tuple[str, str]:
    if caller.uids[1] == 0:
        return f"{why}, and gdbdl lacks CAP_SYS_PTRACE although it is root", _GRANT + alternative
    return why, "Run gdbdl with sudo, or with CAP_SYS_PTRACE" + alternative


def _other_tracer(caller: _Task, threads: list[_Task], proc: str) -> tuple[str, str] | None:
    pid = next((thread.tracer for thread in threads if thread.tracer not in (0, caller.pid)), None)
    if pid is None:
        return None
    tracer = _task(f"{proc}/{pid}")
    return (
        f"it is already traced by process {pid}" + (f" ({tracer.name!a})" if tracer else ""),
        "Detach that first. If it is GDB, source the file that `gdbdl gdbinit` names there, and run dl-analyze",
    )


def _yama(caller: _Task, target: _Task, proc: str) -> tuple[str, str] | None:
    scope = _text(f"{proc}/sys/kernel/yama/ptrace_scope").strip()
    if scope == "3":
        return (
            "Yama forbids all tracing until the next boot (kernel.yama.ptrace_scope is 3)",
            f"Instead, {_FROM_A_CORE}",
        )
    if caller.effective & _CAP_SYS_PTRACE:
        return None
    if scope == "2":
        return _unprivileged(caller, "Yama lets only administrators trace (kernel.yama.ptrace_scope is 2)")
    if scope == "1" and not _descends(target, caller.pid, proc):
        return _unprivileged(
            caller,
            "Yama lets a process trace only its descendants (kernel.yama.ptrace_scope is 1)",
            ". Or start the program with `gdbdl run`, or lift the rule: sudo sysctl kernel.yama.ptrace_scope=0",
        )
    return None


def _confinement(caller: _Task, proc: str) -> tuple[str, str]:
    """What is left cannot be read from /proc, only made likely."""
    if _text(f"{proc}/self/uid_map").split() not in ([], ["0", "0", "4294967295"]):
        return "gdbdl is in a user namespace, and has no rights outside it", "Run gdbdl on the host"
    if caller.seccomp:
        return (
            "gdbdl runs under a seccomp filter, which probably forbids ptrace",
            "Run gdbdl on the host, or allow it: --cap-add=SYS_PTRACE for Docker and Podman, "
            "SystemCallFilter=@debug in a systemd unit",
        )
    return (
        "the kernel refused, though user, capabilities and Yama allow it",
        f"Look for a denial by SELinux or AppArmor in dmesg or the audit log, or {_FROM_A_CORE}",
    )


def _descends(task: _Task | None, ancestor: int, proc: str) -> bool:
    seen = set()
    while task and task.pid != ancestor and task.pid not in seen:
        seen.add(task.pid)
        task = _task(f"{proc}/{task.parent}")
    return task is not None and task.pid == ancestor


def _task(folder: str) -> _Task | None:
    lines = (line.partition(":") for line in _text(f"{folder}/status").split("\n"))
    status = {key: value.strip() for key, _, value in lines}
    if "CapEff" not in status:
        return None
    return _Task(
        pid=int(status["Pid"]),
        name=status["Name"],
        parent=int(status["PPid"]),
        dead=status["State"][0] in "ZX",
        tracer=int(status["TracerPid"]),
        uids=tuple(map(int, status["Uid"].split()[:3])),
        gids=tuple(map(int, status["Gid"].split()[:3])),
        permitted=int(status["CapPrm"], 16),
        effective=int(status["CapEff"], 16),
        seccomp=status.get("Seccomp", "0") != "0",
    )


def _is_kernel_thread(pid: int, proc: str) -> bool:
    fields = _text(f"{proc}/{pid}/stat").rpartition(") ")[2].split()
    return len(fields) > 6 and bool(int(fields[6]) & _PF_KTHREAD)


def _user(uid: int) -> str:
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return f"uid {uid}"


def _owner(path: str) -> int | None:
    try:
        return os.stat(path).st_uid
    except OSError:
        return None


def _listing(folder: str) -> list[str]:
    try:
        return os.listdir(folder)
    except OSError:
        return []


def _text(path: str) -> str:
    try:
        with open(path, "rb") as file:
            return file.read().decode(errors="replace")
    except OSError:
        return ""
