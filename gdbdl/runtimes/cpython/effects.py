"""What calls and frames do to the locks that are watched.

The standard library's locks and context managers are known by their classes. Other functions are walked. A frame that
exists is walked twice: from its entry to where it is (its past), and from there on (its future).
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping, Sequence

from gdbdl.records import NamedTuple
from gdbdl.runtimes.cpython import values
from gdbdl.runtimes.cpython.balance import SOME_LOCK, Outcome, Step, then
from gdbdl.runtimes.cpython.blocks import Position, position_of
from gdbdl.runtimes.cpython.code import Code
from gdbdl.runtimes.cpython.frames import Frame, Runtime
from gdbdl.runtimes.cpython.locks import SEMLOCK, lock_behind, native_kind
from gdbdl.runtimes.cpython.objects import DICT, TYPE
from gdbdl.runtimes.cpython.values import NULL, Builtin, Constant, Items, Method, Object, Value
from gdbdl.runtimes.cpython.walk import Exit, Path, Summary, Walk

_MAX_DEPTH = 10  # of calls
_MAX_CALLBACKS = 64  # of one ExitStack
_TAKES = ("acquire", "__enter__", "acquire_lock")
_RELEASES = ("release", "__exit__", "release_lock")
# A library's function is walked only if it mentions such a name. The user's always are.
_ABOUT_LOCKS = re.compile(r"acquire|release|__e(nter|xit)__|^_*(un)?lock$", re.IGNORECASE)
_FROM_GENERATOR, _EXIT_STACK = "contextlib._GeneratorContextManager", "contextlib._BaseExitStack"
_NOTHING, _UNKNOWN = Summary(), Summary(opaque=True)


class Past(NamedTuple):
    outcomes: tuple[Outcome, ...]
    complete: bool = True


def _stepping(step: Step, result: Value = None) -> Summary:
    outcome = Outcome((step,))
    return Summary((Exit(outcome, result),), frozenset({outcome}))


class Effects:
    def __init__(self, runtime: Runtime, locks: Collection[int], signals: Mapping[int, Collection[str]]) -> None:
        """`signals` has, for each watched object that is no lock, the methods that wake its waiters."""
        self._runtime, self._heap, self._locks, self._signals = runtime, runtime.heap, locks, signals
        self.follows_packages = False
        self.budget = 0  # instructions that may still be walked
        self.generators: dict[int, Frame] = {}  # the suspended ones that the code walked so far would resume
        self.entered: set[int] = set()  # those whose past is already part of a frame's
        self.tried: set[int] = set()  # the locks that some path takes
        self._summaries: dict[object, Summary] = {}
        self._active: list[int] = []
        self._looking_back = False

    def begin_thread(self, budget: int) -> None:
        self.budget, self.generators, self.entered, self.tried, self._summaries = budget, {}, set(), set(), {}

    def follows(self, code: Code) -> bool:
        is_users = code.is_own or (code.is_package and self.follows_packages)
        return is_users or any(map(_ABOUT_LOCKS.search, code.names))

    def spend(self) -> bool:
        self.budget -= 1
        return self.budget >= 0

    # Frames

    def past(self, frame: Frame) -> Past:
        """The balances with which a frame can have come to where it is."""
        position = position_of(self._runtime, frame)
        if not position:
            return Past((Outcome(),), complete=False)
        before, self._looking_back = self._looking_back, True
        for all_exceptions in (False, True):  # the second time, it must be in or after a handler
            walk = self._walk(frame, position)
            walk.goal, walk.facts, walk.all_exceptions = position.index, position.facts(), all_exceptions
            walk.settled = position.settled()
            walk.run([Path(0, (), position.variables_at_entry())])
            if walk.arrivals or not walk.finished:
                break
        self._looking_back = before
        arrivals = [path for path in walk.arrivals if position.agrees(path.stack, path.variables)] or walk.arrivals
        outcomes = tuple(dict.fromkeys(Outcome(path.balance, path.unlikely) for path in arrivals))
        return Past(outcomes or (Outcome(),), complete=bool(outcomes) and walk.finished)

    def future(self, frame: Frame, starts: Sequence[Outcome], result: Value = None) -> Summary:
        """What a frame goes on to do once the call that it is in has given `result`, or has raised."""
        position = position_of(self._runtime, frame)
        if not position:
            return Summary(tuple(map(Exit, starts)), opaque=True)
        walk, variables = self._walk(frame, position), position.variables()
        for start in starts:
            walk.throw(Path(position.index, position.stack(), variables, start.balance, unlikely=True))
        index, stack = position.resumption(result)
        walk.all_exceptions = True  # a `finally` after an endless loop is a release like any other
        return walk.run([Path(index, stack, variables, *start) for start in starts])

    def _walk(self, frame: Frame, position: Position) -> Walk:
        return Walk(self, frame.code, position.listing, self._runtime.globals(frame))

    # Calls

    def call(self, callee: Value, arguments: Sequence[Value], keywords: Sequence[str] = (), made: int = 0) -> Summary:
        heap = self._heap
        arguments = [values.known(argument) for argument in arguments]
        for argument in arguments:
            self._notice(values.address_of(argument))
            # Whoever is given `lock.release`, as a callback, will call it.
            if isinstance(argument, Method) and argument.name == "release" and not self._looking_back:
                return self._method(argument, (), ())
        if isinstance(callee, Builtin):
            return self._builtin(callee.name, arguments, keywords)
        if isinstance(callee, Method):
            return self._method(callee, arguments, keywords)
        obj = values.address_of(callee)
        if heap.kind(obj) == "function":
            name = values.function_name(heap, obj)
            known = arguments and self._known_method(name, arguments[0], arguments[1:], keywords)
            return known or self._function(obj, arguments, keywords)
        if heap.kind(obj) == "functools.partial":
            fixed = values.members(heap, Object(heap.body(obj, 1))) or ()
            return self._nested(obj, values.value_of(heap, heap.body(obj)), [*fixed, *arguments], keywords)
        if heap.type_of(obj).flags & TYPE:
            instance = Object(made) if heap.type_of(made).address == obj else None
            initialiser = heap.inherited(heap.bases(obj), "__init__")
            return (
                _giving(self._function(initialiser, [instance, *arguments], keywords), instance)
                if initialiser
                else _NOTHING
            )
        return self._nested(obj, values.special(heap, callee, "__call__"), arguments, keywords) if obj else _UNKNOWN

    def _nested(self, key: int, callee: Value, arguments: Sequence[Value], keywords: Sequence[str] = ()) -> Summary:
        if key in self._active or len(self._active) >= _MAX_DEPTH:
            return _UNKNOWN
        self._active.append(key)
        summary = self.call(callee, arguments, keywords)
        self._active.pop()
        return summary

    def _notice(self, obj: int) -> None:
        if frame := self._runtime.suspended(obj):
            self.generators[obj] = frame

    def _builtin(self, name: str, arguments: Sequence[Value], keywords: Sequence[str]) -> Summary:
        if name in ("len", "hash") and arguments:
            return _giving(_NOTHING, values.measure(self._heap, name, arguments[0]))
        if name == "getattr" and len(arguments) > 1 and isinstance(arguments[1], Constant):
            found = values.attribute(self._heap, arguments[0], str(arguments[1].value))
            return _giving(_NOTHING, None if isinstance(found, Method) and not found.name else found)
        if name in ("sorted", "reversed", "list", "tuple") and arguments:
            # A loop that is over took them all, in whatever order. For one that is not, the frame has the real list.
            members = values.members(self._heap, arguments[0])
            return _giving(_NOTHING, Items(members, is_ordered=False) if members else None)
        return (arguments and self._known_method(name, arguments[0], arguments[1:], keywords)) or _NOTHING

    def _method(self, method: Method, arguments: Sequence[Value], keywords: Sequence[str]) -> Summary:
        name, receiver, function = method.name, values.known(method.receiver), method.function
        self._notice(values.address_of(receiver))
        if known := self._known_method(name, receiver, arguments, keywords):
            return known
        if function:
            return self._function(function, [receiver, *arguments], keywords)
        if receiver is None and (name in ("acquire", "enter_context") or (name == "release" and not arguments)):
            return _stepping(Step(SOME_LOCK, name != "release"))
        return _UNKNOWN if receiver is None or name == "__call__" else _NOTHING

    def _known_method(
        self, name: str, on: Value, arguments: Sequence[Value], keywords: Sequence[str]
    ) -> Summary | None:
        heap, obj = self._heap, values.address_of(on)
        if not obj:
            return None
        if name in self._signals.get(obj, ()):
            return _stepping(Step(obj, takes=False))
        if (name in _TAKES or name in _RELEASES) and (lock := lock_behind(heap, obj)):
            return self._locking(lock, name, arguments, keywords)
        lineage = heap.lineage(obj)
        if name in ("wait", "wait_for", "notify", "notify_all") and lock_behind(heap, obj):
            return _NOTHING
        if _FROM_GENERATOR in lineage and name in ("__enter__", "__exit__"):
            return self._generator(heap.attribute(obj, "gen"), entering=name == "__enter__")
        if _EXIT_STACK in lineage:
            return self._exit_stack(obj, name, arguments)
        if name in ("get", "setdefault") and arguments and heap.type_of(obj).flags & DICT:
            return _giving(_NOTHING, values.item(heap, on, arguments[0]))
        if name == "values" and 0 < len(entries := heap.entries(obj, values.MAX_LOOP + 1)) <= values.MAX_LOOP:
            return _giving(_NOTHING, Items(tuple(values.value_of(heap, value) for _, value in entries)))
        return None

    def _locking(self, lock: int, name: str, arguments: Sequence[Value], keywords: Sequence[str]) -> Summary:
        is_watched = lock in self._locks or native_kind(self._heap, lock) == SEMLOCK  # another process may want it
        if name in _RELEASES:
            return _stepping(Step(lock, False), Constant(None)) if is_watched else _giving(_NOTHING, Constant(None))
        given = dict(zip(("blocking", "timeout")[: len(arguments) - len(keywords)], arguments))
        given.update(zip(keywords, arguments[len(arguments) - len(keywords) :]))
        for_ever = {
            "blocking": (Constant(True),),
            "block": (Constant(True),),
            "timeout": (Constant(-1), Constant(None)),
        }
        may_fail = any(value not in for_ever.get(key, ()) for key, value in given.items())
        self.tried.add(lock)
        if not is_watched:
            return _giving(_NOTHING, None if may_fail else Constant(True))
        success = _stepping(Step(lock, True), Constant(True))
        return success._replace(exits=(*success.exits, Exit(result=Constant(False)))) if may_fail else success

    def _generator(self, generator: int, entering: bool) -> Summary:
        """The half of a @contextmanager function before its `yield`, or after it."""
        frame = self._runtime.suspended(generator)
        if not frame or generator in self._active or len(self._active) >= _MAX_DEPTH:
            return _NOTHING
        self._active.append(generator)
        self.generators[generator] = frame
        if entering:
            self.entered.add(generator)
            summary = Summary(tuple(map(Exit, self.past(frame).outcomes)))
        else:
            summary = self.future(frame, [Outcome()])
            summary = summary._replace(exits=tuple(each for each in summary.exits if not each.raises))
        self._active.pop()
        return summary

    def _callbacks(self, stack: int) -> Iterator[Value]:
        heap = self._heap
        for entry in heap.items(heap.attribute(stack, "_exit_callbacks"), _MAX_CALLBACKS):
            for function in heap.items(entry)[1:2]:
                cells = self._closure(function) if heap.kind(function) == "function" else {}
                yield values.value_of(heap, cells.get("callback", function))

    def _exit_stack(self, stack: int, name: str, arguments: Sequence[Value]) -> Summary:
        """Its list of callbacks says what it holds now, so earlier rounds that it has unwound count for nothing."""
        if name == "__enter__":
            return _giving(_NOTHING, Object(stack))
        callbacks = list(self._callbacks(stack))
        if name == "enter_context" and self._looking_back and arguments and callbacks:
            if arguments[0] is None:
                return _stepping(Step(SOME_LOCK, True))
            if any(isinstance(each, Method) and each.receiver == arguments[0] for each in callbacks):
                return self._nested(stack, values.special(self._heap, arguments[0], "__enter__"), ())
        if name not in ("__exit__", "close"):
            return _NOTHING
        outcome = Outcome()
        for callback in reversed(callbacks):
            exits = [each.outcome for each in self._nested(stack, callback, ()).exits if not each.raises]
            outcome = Outcome(
                then(outcome.balance, min(exits, key=lambda each: each.unlikely).balance if exits else ())
            )
        return Summary((Exit(outcome),), frozenset({outcome}))

    def _closure(self, function: int) -> dict[str, int]:
        heap, at = self._heap, self._heap.layout
        code, cells = (
            self._runtime.code(heap.word(function + at.function_code)),
            heap.items(heap.word(function + at.function_closure)),
        )
        return dict(zip(code.variables[-len(cells) :], map(heap.body, cells))) if code else {}

    def _function(self, function: int, arguments: Sequence[Value], keywords: Sequence[str]) -> Summary:
        heap = self._heap
        code = (
            self._runtime.code(heap.word(function + heap.layout.function_code))
            if heap.kind(function) == "function"
            else None
        )
        if not code or code.suspends or not self.follows(code) or code.file.endswith("/threading.py"):
            return _NOTHING if code and code.file.endswith("/threading.py") else _UNKNOWN
        key = (function, tuple(arguments), tuple(keywords), self._looking_back)
        if key not in self._summaries:
            listing = self._runtime.listing(code)
            if not listing or function in self._active or len(self._active) >= _MAX_DEPTH:
                return _UNKNOWN
            self._active.append(function)
            walk = Walk(self, code, listing, heap.word(function + heap.layout.function_globals))
            summary = walk.run([Path(0, (), self._bind(function, code, arguments, keywords))])
            self._summaries[key] = summary if walk.finished else _UNKNOWN
            self._active.pop()
        return self._summaries[key]

    def _bind(
        self, function: int, code: Code, arguments: Sequence[Value], keywords: Sequence[str]
    ) -> dict[int | str, Value]:
        heap, at, count = self._heap, self._heap.layout, len(arguments) - len(keywords)
        positional = code.variables[: code.positional]
        defaults = dict(zip(positional[::-1], heap.items(heap.word(function + at.function_defaults))[::-1]))
        defaults.update(heap.namespace(heap.word(function + at.function_keyword_defaults)))
        named = {name: values.value_of(heap, obj, sure=True) for name, obj in defaults.items()}
        named.update((name, values.value_of(heap, obj)) for name, obj in self._closure(function).items())
        named.update(zip(positional, arguments[:count]))
        named.update(zip(keywords, arguments[count:]))
        for name in code.variables[code.named_parameters :][: code.takes_rest]:
            named[name] = Items(tuple(arguments[code.positional : count]))
        return {slot: named[name] for slot, name in enumerate(code.variables) if named.get(name, NULL) != NULL}


def _giving(summary: Summary, result: Value) -> Summary:
    return summary._replace(exits=tuple(each._replace(result=result) for each in summary.exits))
