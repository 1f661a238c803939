"""Signal handlers, found from the code that installs them: the kernel shows their addresses only to the process.

A signal whose number comes from a variable is missed.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import islice

from gdbdl.elf.module import Module
from gdbdl.machine import ir
from gdbdl.machine.code import Code
from gdbdl.records import NamedTuple

_INSTALLER = re.compile(r"(__)?(sigaction|sigset|(bsd_|sysv_)?signal)")
_LEAVES = re.compile(r"_*(sig)?longjmp(_chk)?|pthread_exit|__cxa_throw")
_MAX_CODE = 64 << 20
_MAX_SITES = 500
_PREPARATION = 192  # bytes of code before the call, in which its handler's address is loaded
_MAX_HANDLER = 4096  # bytes


class HandlerEffects(NamedTuple):
    leaves: bool = False  # it may not return to what it interrupted
    releases: frozenset[int] = frozenset()  # addresses that it names, if it unlocks something and locks nothing


def installations(code: Code, module: Module, number: int) -> Iterator[range]:
    """The code that leads up to each call that passes this signal to signal() or sigaction()."""
    for address in islice(_first_arguments(module, number, code.program.arch.name), _MAX_SITES):
        leaps = (
            (op, each.end) for each in code.block(address) for op in each.ops if isinstance(op, (ir.Call, ir.Jump))
        )
        leap, end = next(leaps, (None, 0))
        callee, function = leap and code.fixed_callee(leap.target), code.program.function_at(address)
        if callee and _INSTALLER.fullmatch(callee.name):
            yield range(max(address - _PREPARATION, function.start if function else 0), end)


def handler_effects(code: Code, module: Module, number: int) -> HandlerEffects:
    """What this signal's handlers do in their own bodies."""
    leaves, releases = False, set[int]()
    for body in _handlers(code, module, number):
        names = _called(code, body)
        actions = {code.effects[name].action for name in names if name in code.effects}
        leaves = leaves or any(map(_LEAVES.fullmatch, names))
        releases.update(_references(code, body) if "release" in actions and "acquire" not in actions else ())
    return HandlerEffects(leaves, frozenset(releases))


def only_sets_flags(code: Code, module: Module, number: int) -> bool:
    """Whether this signal's handlers are found, and each runs straight to its return without a call."""
    blocks = [code.block(body.start) for body in _handlers(code, module, number)]
    return bool(blocks) and all(block and block[-1].ops[-1:] == (ir.Exit(returns=True),) for block in blocks)


def _handlers(code: Code, module: Module, number: int) -> Iterator[range]:
    for span in installations(code, module, number):
        for address in _references(code, span):
            function = code.program.function_at(address)
            if function and function.start == address:
                yield range(address, min(function.end, address + _MAX_HANDLER))


def _references(code: Code, span: range) -> list[int]:
    found = code.lifter.references(code.program.memory.read_some(span.start, len(span)), span.start)
    return [address for address in found if isinstance(address, int)]


def _called(code: Code, span: range) -> set[str]:
    transfers = code.lifter.transfers(code.program.memory.read_some(span.start, len(span)), span.start)
    return {callee.name for _, target, _ in transfers if (callee := code.fixed_callee(target))}


def _first_arguments(module: Module, number: int, processor: str) -> Iterator[int]:
    """The places where a call's first argument is set to a small number."""
    forms = {
        "x86-64": (b"\xbf%c\0\0\0" % number, b"\x6a%c\x5f" % number),  # mov $N, %edi; push $N, pop %rdi
        "aarch64": ((0x52800000 | number << 5).to_bytes(4, "little"),),  # mov w0, #N
    }[processor]
    for start, text in module.code(_MAX_CODE):
        yield from (start + match.start() for match in re.finditer(b"|".join(map(re.escape, forms)), text))
