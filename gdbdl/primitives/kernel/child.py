"""A wait for a child's exit: wait4(), waitid(), vfork(), and a sleep until SIGCHLD."""

from __future__ import annotations

from collections.abc import Sequence

from gdbdl.model import Act, Keeper, Lock, LockId, Pattern, Wait
from gdbdl.primitives.kernel import CHILD, FORKS, UNTIL_SIGNAL, integer
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView
from gdbdl.target.kernel.ends import SIGNAL
from gdbdl.target.kernel.relatives import CHILDREN, VFORK_CHILD, Child, Children

_P_ALL, _P_PID, _P_PGID, _P_PIDFD = range(4)  # linux/wait.h
_WALL, _CLONE_VFORK, _SIGCHLD_BIT = 0x40000000, 0x4000, 1 << 16
_NAMED = 3

IN_VFORK = Pattern(
    "wait-in-vfork",
    "wait between vfork and exec",
    "Do nothing that can block between vfork() and exec: the parent cannot move until then.",
)


def decode(view: ProcessView, call: BlockedCall) -> Decoded | None:
    children = view.ask(CHILDREN, ())
    if not children or not children.all:
        return None
    if call.name in FORKS:
        return _in_vfork(view, call, children)
    if call.name in UNTIL_SIGNAL:
        return _until_signal(view, call, children)
    awaited = _awaited(view, call, children)
    # A debugger's wait also ends when any process that it traces stops.
    traces = integer(call, 3 if call.name == "waitid" else 2) & _WALL and len(awaited) == len(children.all)
    return _exit_of(awaited, call.name, "a process that it traces" if traces else None) if awaited else None


def _awaited(view: ProcessView, call: BlockedCall, children: Children) -> list[Child]:
    if call.name == "waitid":
        kind, number = integer(call, 0), integer(call, 1)
    else:
        pid = integer(call, 0)
        kind, number = (_P_PID, pid) if pid > 0 else (_P_ALL, 0) if pid == -1 else (_P_PGID, -pid)
    if kind == _P_PIDFD:
        from gdbdl.target.kernel.descriptors import STREAM

        process = view.ask(STREAM, (number, False))
        return [child for child in children.all if process and (child.pid, -1) in process.writers]
    if kind == _P_PID:
        return [child for child in children.all if child.inner_pid == number]
    group = number or children.inner_group
    return [child for child in children.all if kind == _P_ALL or child.inner_group == group or not child.state]


def _in_vfork(view: ProcessView, call: BlockedCall, children: Children) -> Decoded | None:
    flags = view.memory.integer(call.arguments[0], 8) if call.name == "clone3" else call.arguments[0]
    pid = view.ask(VFORK_CHILD, (call.tid,)) if call.name == "vfork" or (flags or 0) & _CLONE_VFORK else None
    borrowers = [child for child in children.all if child.pid == pid]
    if not borrowers:
        return None
    found = _exit_of(borrowers, "vfork", None)
    return found._replace(lock=found.lock._replace(name=f"the exec or exit of {_named(borrowers)}", pattern=IN_VFORK))


def _until_signal(view: ProcessView, call: BlockedCall, children: Children) -> Decoded | None:
    """This is how dash's `wait`, `timeout` and many supervisors wait for a child."""
    is_sigwait = call.name == "rt_sigtimedwait"
    awaits_child = (view.memory.integer(call.arguments[0], 4) or 0) & _SIGCHLD_BIT if is_sigwait else children.signalled
    living = [child for child in children.all if child.state != "Z"]
    if not awaits_child or not living:
        return None
    only_a_child = call.name == "rt_sigsuspend" and not children.other_handler and len(living) == len(children.all)
    return _exit_of(living, "SIGCHLD", None if only_a_child else SIGNAL)


def _exit_of(children: Sequence[Child], kind: str, outside: str | None) -> Decoded:
    pids = tuple(child.pid for child in children)
    key = LockId(resource=f"exit:{pids[0]}" + (f"+{len(pids) - 1}:{pids[-1]}" if pids[1:] else ""))
    lock = Lock(
        key,
        None,
        CHILD,
        "channel",
        kind,
        f"the exit of {_named(children)}",
        keepers=(Keeper(pids, acts=tuple(Act(pid, "exit") for pid in pids)),),
        busy=any(child.state == "Z" for child in children),
        shared=True,
        details={"children": list(pids)},
    )
    return Decoded(lock, Wait(key, outside=outside))


def _named(children: Sequence[Child]) -> str:
    names = " or ".join(f"{child.pid} ({child.name})" if child.name else str(child.pid) for child in children[:_NAMED])
    return f"process {names}" + (f" or {len(children) - _NAMED} more" if len(children) > _NAMED else "")


def with_children(view: ProcessView, found: Decoded) -> Decoded:
    """A wait that a signal can end is, in a process that catches SIGCHLD, a wait for its children too: so make's is."""
    children = view.ask(CHILDREN, ())
    living = [child.pid for child in children.all if child.state != "Z"] if children and children.signalled else []
    if not living:
        return found
    acts = (*(act for keeper in found.lock.keepers for act in keeper.acts), *(Act(pid, "exit") for pid in living))
    keeper = Keeper(tuple(dict.fromkeys(act.pid for act in acts)), acts=acts)
    return found._replace(lock=found.lock._replace(keepers=(keeper,)))
