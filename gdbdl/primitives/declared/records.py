"""Make a record of a declared lock. Its layout is not known: its waiters are inside a function that takes it."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import partial

from gdbdl.model import Traits, Wait
from gdbdl.primitives.declared.file import Declaration, Function
from gdbdl.primitives.record import ANYTHING, FUTEX_CALLS, RELEASE, RUNNING, Effect, Functions, Primitive
from gdbdl.primitives.view import BlockedCall, Decoded, ProcessView, new_lock

_NAPS = frozenset({"nanosleep", "clock_nanosleep", "sched_yield", "select", "pselect6", "poll", "ppoll"})
_CALLS = FUTEX_CALLS | _NAPS | {RUNNING, "read", "semop", "semtimedop", "flock", "fcntl", "pause", "rt_sigsuspend"}
_MAX_FRAMES = 16  # between the kernel and the declared function


def record_of(declaration: Declaration) -> Primitive:
    functions = declaration.functions
    traits = Traits(declaration.name, declaration.name, has_readers=any(f.role.endswith("_shared") for f in functions))
    record = Primitive(
        traits,
        lambda view, call: None,
        functions={function.name: _effect(function) for function in functions if "::" not in function.name},
        patterns={_mangled(function.name): _effect(function) for function in functions},
        calls=_CALLS,
        built_on=ANYTHING,
    )
    return record._replace(decode=partial(_decode, traits, Functions([record])))


def _effect(function: Function) -> Effect:
    if function.role == "release":
        return RELEASE._replace(argument=function.argument - 1)
    return Effect(
        "acquire",
        "read" if function.role.endswith("_shared") else "write",
        failure=None if function.success is None else int(not function.success),
        success=function.success or 0,
        waits=not function.role.startswith("try_"),
        argument=function.argument - 1,
    )


def _mangled(name: str) -> str:
    """A pattern for a C++ or Rust function of this name, in any namespace and for any template arguments."""
    *scopes, last = (f"{len(part)}{re.escape(part)}" for part in name.split("::"))
    if not scopes:
        return rf"_Z(L|N12_GLOBAL__N_1L?)?{last}|_ZN\w+{last}17h|_RNv[CN]\w+{last}$"
    path = "".join(rf"{scope}(I\w+E)?L?" for scope in scopes)
    return rf"_ZN\w*?{path}{last}([EIB]|17h)|_RNv\w+{scopes[-1]}{last}$"


def _taking(effects: Mapping[str, Effect], call: BlockedCall) -> tuple[int, Effect] | None:
    """The outermost frame that a waiting function made, which after a tail call is another function's."""
    frames = call.stack.functions()[: _MAX_FRAMES + 1]
    for index in reversed(range(len(frames) - 1)):
        for name in (*frames[index], call.stack.callee(index + 1)):
            if (effect := effects.get(name)) and effect.action == "acquire" and effect.waits:
                return index, effect
    return None


def _decode(traits: Traits, effects: Mapping[str, Effect], view: ProcessView, call: BlockedCall) -> Decoded | None:
    taking = _taking(effects, call)
    if not taking:
        return None
    (frame, effect), inner = taking, call.beneath
    address = call.stack.argument(frame, effect.argument)
    if inner and (inner.lock.owner or inner.lock.lost):  # it wraps a lock that knows its owner, and that is surer
        return inner._replace(taken_by=traits.name, taken_as=address, frames=frame + 1, by_thread=True)
    if address is None:
        if not inner:
            return None
        doubt = f"it is part of a {traits.name} whose address was not found"
        return Decoded(inner.lock._replace(category="lock", doubt=doubt), inner.wait, by_thread=True)
    loops = call.name in _NAPS or call.name == RUNNING or bool(call.futex and call.futex.timed)
    # One that is polled may be changing hands all the time, with no way to see it, so a missing holder is no leak.
    lock = new_lock(address, traits, holds=1, state_mask=0, crowded=loops)
    wait = Wait(lock.id, effect.mode, next_writer=effect.mode == "write")
    if loops:
        wait = wait._replace(timed=True, retries=effect.failure is None, spins=True, loop=frame)
    return Decoded(lock, wait, traits.name, frames=frame + 1, by_thread=True, uncounted=traits.has_readers)
