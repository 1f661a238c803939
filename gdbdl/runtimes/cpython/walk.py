"""Follow every path through one function's bytecode, and keep each path's balance of locks.

Paths that meet with the same balance are merged, and values on which they differ become unknown (property simulation).
That keeps `if lock.acquire(False):` exact and the number of paths small.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Protocol, Union

from gdbdl.records import NamedTuple
from gdbdl.runtimes.cpython import values
from gdbdl.runtimes.cpython.balance import Balance, Outcome, then
from gdbdl.runtimes.cpython.bytecode import Instruction, Listing, Operation
from gdbdl.runtimes.cpython.code import Code
from gdbdl.runtimes.cpython.values import NULL, Builtin, Constant, Items, Method, Object, Super, Value

Variables = Mapping[Union[int, str], Value]  # locals by slot, and the globals that the path has set by name
_MAY_RAISE = re.compile(r"CALL|BINARY|JUMP|FOR_ITER|LOAD_ATTR|IMPORT|(STORE|DELETE)_SUBSCR|UNPACK|YIELD|COMPARE")
_EXIT_DEPTH = {9: 7, 10: 7, 11: 4, 12: 4, 13: 4}  # how far down WITH_EXCEPT_START finds __exit__. Later it is 5.


class Path(NamedTuple):
    at: int  # the index of the next instruction
    stack: tuple[Value, ...]
    variables: Variables
    balance: Balance = ()
    unlikely: bool = False


class Exit(NamedTuple):
    outcome: Outcome = Outcome()
    result: Value = None
    raises: bool = False


class Summary(NamedTuple):
    """What a call does."""

    exits: tuple[Exit, ...] = (Exit(),)
    passed: frozenset[Outcome] = frozenset()  # every balance on the way, for it may never return
    opaque: bool = False  # it calls something that could not be identified


class Settled(NamedTuple):
    """What a real frame has in a variable, and the instructions between which it has had that."""

    stored_at: int
    until: int
    value: Value


class Calls(Protocol):
    def call(self, callee: Value, arguments: Sequence[Value], keywords: Sequence[str], made: int) -> Summary:
        """The last arguments go with the keywords. `made` is the object that the call gave, where that is known."""

    def spend(self) -> bool:
        """Whether the budget allows one more instruction."""


class Walk:
    def __init__(self, calls: Calls, code: Code, listing: Listing, module: int) -> None:
        self._calls, self._code, self._listing, self._heap = calls, code, listing, code.heap
        self._globals = module
        self.facts: dict[int, Value] = {}  # by instruction: what a real frame shows that it worked on
        self.settled: dict[int, Settled] = {}  # by slot
        self.goal = -1  # paths that come to this instruction are kept in `arrivals`
        self.all_exceptions = False  # any instruction may raise, and not only `raise`
        self.arrivals: list[Path] = []
        self.finished = True
        self._exits: dict[tuple[Outcome, bool], Value] = {}
        self._passed: set[Outcome] = set()
        self._opaque = False
        self._keywords: tuple[str, ...] = ()
        self._merged: dict[object, Path] = {}
        self._pending: list[Path] = []

    def run(self, starts: Sequence[Path]) -> Summary:
        for start in starts:
            self._meet(start)
        while self._pending:
            path: Path | None = self._pending.pop()
            while path and path.at < len(self._listing.instructions):
                if not self._calls.spend():
                    self.finished, self._pending = False, []
                    break
                path = self._step(path)
        exits = tuple(Exit(outcome, result, raises) for (outcome, raises), result in self._exits.items())
        return Summary(exits, frozenset(self._passed), self._opaque or not self.finished)

    def _meet(self, path: Path) -> None:
        """Go on from here, unless an earlier path has covered this one."""
        loops = tuple(value.position for value in path.stack if isinstance(value, Items))
        key = (path.at, path.balance, path.unlikely, loops)
        if earlier := self._merged.get(key):
            stack = tuple(old if old == new else None for old, new in zip(earlier.stack, path.stack))
            variables = {
                name: old if old == path.variables.get(name) else None for name, old in earlier.variables.items()
            }
            path = path._replace(stack=stack, variables=variables)
            if path == earlier:
                return
        self._merged[key] = path
        self._pending.append(path)

    def throw(self, path: Path) -> None:
        if handler := self._listing.handlers[path.at]:
            stack = (*path.stack, *[None] * handler.depth)[: handler.depth] + (None,) * handler.pushes
            self._meet(path._replace(at=self._listing.index_of(handler.target), stack=stack))
        else:
            self._exits[Outcome(path.balance, path.unlikely), True] = None

    def _step(self, path: Path) -> Path | None:
        """The path after one instruction. Other continuations are queued."""
        instruction = self._listing.instructions[path.at]
        if path.at == self.goal:
            self.arrivals.append(path)
        if self.all_exceptions and self._listing.handlers[path.at] and _MAY_RAISE.match(instruction.name):
            self.throw(path._replace(unlikely=True))
        stack, variables = list(path.stack), path.variables
        try:
            for operation in instruction.operations:
                if operation.verb in ("store", "store_global"):
                    key, value = operation.name or operation.number, values.known(stack.pop())
                    variables = {**variables, key: self._stored(key, value, stack, path.at)}
                elif not self._compute(operation, stack, variables, path.at):
                    here = Path(path.at, tuple(stack), variables, path.balance, path.unlikely)
                    following = list(self._transfer(operation, instruction, here))
                    if len(following) == 1 and instruction.target is None:
                        return following[0]
                    for each in following:
                        self._meet(each)
                    return None
        except IndexError:  # the stack has run out, so this is not bytecode that a compiler made
            self.finished = False
            return None
        return Path(path.at + 1, tuple(stack), variables, path.balance, path.unlikely)

    def _stored(self, key: int | str, computed: Value, stack: Sequence[Value], at: int) -> Value:
        """The frame's own value beats one from the heap, which may have changed. But a loop has one for each lap."""
        settled = self.settled.get(key) if isinstance(key, int) else None
        is_lap = any(isinstance(value, Items) and value.position is not None for value in stack)
        if not settled or settled.stored_at != at or (computed and (is_lap or isinstance(computed, Constant))):
            return computed
        return settled.value or computed

    def _compute(self, operation: Operation, stack: list[Value], variables: Variables, at: int) -> bool:
        """Carry out an operation that only changes the stack. False for any other."""
        heap, (verb, number, name) = self._heap, operation
        if verb == "local":
            settled = self.settled.get(number)
            is_settled = settled and settled.stored_at < at <= settled.until
            stack.append(variables.get(number) or (settled.value if settled and is_settled else None))
        elif verb == "global":
            found = heap.namespace(self._globals).get(name)
            stack.append(variables.get(name) or (values.value_of(heap, found) if found else Builtin(name)))
        elif verb == "constant":
            stack.append(values.value_of(heap, self._code.constants[number], sure=True))
        elif verb in ("integer", "null"):
            stack.append(Constant(number) if verb == "integer" else NULL)
        elif verb == "attribute":
            stack[-1] = member = values.attribute(heap, stack[-1], name)
            return not (isinstance(member, Method) and not member.name)  # a property is a call
        elif verb == "special":
            stack[-1] = values.special(heap, self.facts.get(at) or stack[-1], name)
        elif verb == "super":
            stack[-3:] = [values.attribute(heap, Super(stack[-1], values.address_of(stack[-2])), name)]
        elif verb in ("item", "compare"):
            right, left = stack.pop(), stack.pop()
            stack.append(values.item(heap, left, right) if verb == "item" else values.compare(name, left, right))
        elif verb == "arithmetic":
            stack[-2:] = [values.arithmetic(name, stack[-2], stack[-1])]
        elif verb == "not":
            truth = values.truth(heap, stack[-1])
            stack[-1] = truth and truth._replace(value=not truth.value)
        elif verb == "sequence":
            members = tuple(values.known(stack.pop()) for _ in range(number))[::-1]
            stack.append(Items(members) if 0 < number <= values.MAX_LOOP else None)  # an empty list is there to grow
        elif verb == "unpack":
            parts = values.members(heap, stack.pop(), in_order=True)
            stack += parts[::-1] if parts and len(parts) == number else [None] * number
        elif verb == "iterate":
            parts = values.members(heap, self.facts.get(at) or stack[-1], in_order=at in self.facts)
            stack[-1] = Items(parts, 0) if parts else None
        elif verb == "copy":
            stack.append(stack[-number])
        elif verb == "swap":
            stack[-1], stack[-number] = stack[-number], stack[-1]
        elif verb == "rotate":
            stack.insert(len(stack) - number, stack.pop())
        elif verb == "keywords":
            self._keywords = tuple(map(heap.text, heap.items(self._code.constants[number])))
        elif verb in ("drop", "opaque", "yield"):
            stack[:] = _resized(stack, number)
            if verb != "drop" and stack:
                stack[-1] = None
        else:
            return False
        return True

    def _transfer(self, operation: Operation, instruction: Instruction, path: Path) -> Iterator[Path]:
        """The paths on from a call, a jump or a way out."""
        verb, stack = operation.verb, path.stack
        if verb == "return":
            key, result = (Outcome(path.balance, path.unlikely), False), values.known(stack[-1])
            self._exits[key] = result if self._exits.get(key, result) == result else None
        elif verb == "raise":
            self.throw(path)
        elif instruction.target is None or verb == "enter":
            yield from self._call(operation, instruction, path)
        else:
            onward = path._replace(at=path.at + 1, stack=_resized(stack, instruction.effect))
            away = path._replace(
                at=self._listing.index_of(instruction.target), stack=_resized(stack, instruction.jump_effect)
            )
            yield from self._branch(operation, stack[-1] if stack else None, onward, away)

    def _branch(self, operation: Operation, top: Value, onward: Path, away: Path) -> list[Path]:
        verb = operation.verb
        if verb == "jump":
            return [away]
        if verb == "next" and isinstance(top, Items) and top.position is not None:
            if top.position >= len(top.members):
                return [away]
            moved = top._replace(position=top.position + 1)
            return [onward._replace(stack=(*onward.stack[:-2], moved, top.members[top.position]))]
        if verb in ("next", "either"):
            return [onward, away]
        test = values.compare("is", top, Constant(None)) if "none" in verb else values.truth(self._heap, top)
        if not isinstance(test, Constant):
            return [onward, away]
        taken, other = (away, onward) if bool(test.value) == (verb in ("if_true", "if_none")) else (onward, away)
        return [taken] if test.sure else [taken, other._replace(unlikely=True)]

    def _call(self, operation: Operation, instruction: Instruction, path: Path) -> Iterator[Path]:
        heap, verb, stack = self._heap, operation.verb, path.stack
        keywords, self._keywords = self._keywords, ()
        after: tuple[Value, ...] = ()
        if verb == "attribute":
            below, slots, after = stack[:-1], [stack[-1]], (NULL,) * instruction.effect
        elif verb == "enter":
            manager = self.facts.get(path.at) or stack[-1]
            below = (*stack[:-1], values.special(heap, manager, "__exit__"))
            slots = [values.special(heap, manager, "__enter__")]
        elif verb == "exit_raising":
            depth = _EXIT_DEPTH.get(heap.layout.minor)
            below, slots = stack, [stack[-depth]] if depth else list(stack[-5:-3])
        else:
            below, slots = stack[: -operation.number], list(stack[-operation.number :])
        callee, *arguments = [slot for slot in slots if slot != NULL] or [None]
        if operation.name == "keywords":
            keywords = tuple(map(heap.text, heap.items(values.address_of(arguments.pop()))))
        elif verb == "call_star":
            spread = values.members(heap, arguments[0], in_order=True)
            arguments = [None] * values.MAX_LOOP if spread is None else list(spread)
        if callee == Builtin("super") and not arguments and "__class__" in self._code.variables:
            cls = values.address_of(path.variables.get(self._code.variables.index("__class__")))
            summary = Summary((Exit(result=Super(path.variables.get(0), cls)),))
        else:
            made = next((each.value for each in self.settled.values() if each.stored_at == path.at + 1), None)
            summary = self._calls.call(callee, arguments, keywords, made.address if isinstance(made, Object) else 0)
        self._opaque |= summary.opaque
        place = (self._code, instruction.unit)
        for passed in summary.passed:
            self._passed.add(Outcome(then(path.balance, passed.balance, place), path.unlikely or passed.unlikely))
        for (balance, unlikely), result, raises in summary.exits:
            onward = Path(path.at, below, path.variables, then(path.balance, balance, place), path.unlikely or unlikely)
            if raises:
                self.throw(onward)
            else:
                yield onward._replace(at=path.at + 1, stack=(*below, result, *after))


def _resized(stack: Sequence[Value], change: int) -> tuple[Value, ...]:
    return (*stack, *[None] * min(change, 256)) if change >= 0 else tuple(stack[:change])
