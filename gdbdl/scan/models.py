"""What the functions that are known by name do: the primitives' own, and a few of the C and C++ runtimes'."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Literal

from gdbdl.machine.calls import never_returns
from gdbdl.model import Mode
from gdbdl.primitives import record
from gdbdl.primitives.libraries.std_lock import StdLock, std_lock
from gdbdl.records import NamedTuple
from gdbdl.scan.binary import Binary
from gdbdl.scan.facts import Fact, equal_or_not
from gdbdl.scan.outline import Cell, Effect, Exit, Hold
from gdbdl.scan.values import LOW, OPAQUE, Atom, Value, argument, contents

# make: initialises a mutex from flags; initialise: from attributes, whose kind set-type sets.
Role = Literal[
    "take",
    "release",
    "wait",
    "once",
    "start",
    "join",
    "fork",
    "make",
    "initialise",
    "set-type",
    "throw",
    "catch",
    "resume",
]


class Want(NamedTuple):
    """A lock for which a function waits as long as it takes."""

    lock: Value
    mode: Mode
    primitive: str
    gives_up: bool = False  # it releases the lock first, as a condition wait does
    conditions: Mapping[Atom, Fact] = {}


class Model(NamedTuple):
    role: Role | None
    effect: Effect = Effect()
    wants: tuple[Want, ...] = ()
    is_slow_path: bool = False  # it may be called only when an inlined compare-and-swap has failed
    is_minor: bool = False  # its lock only matters around others, so its callers are not looked for


_FIRST, _SECOND = argument(0), argument(1)
_NEW_THREAD = Effect((Exit(stores={_FIRST: ((OPAQUE, 0), 8)}),), ())  # so that a join can tell which one it is for
_THROWS, _ENDS = Effect((Exit(throws=True),)), Effect(())
_RUNTIME = {
    **dict.fromkeys(("pthread_create", "thrd_create"), Model("start", _NEW_THREAD)),
    "_ZNSt6thread15_M_start_threadESt10unique_ptrINS_6_StateESt14default_deleteIS1_EEPFvvE": Model("start"),
    "pthread_mutex_init": Model("initialise"),
    "pthread_mutexattr_settype": Model("set-type"),
    "mtx_init": Model("make"),
    "fork": Model("fork"),
    "__cxa_throw": Model("throw", _THROWS),
    "__cxa_begin_catch": Model("catch"),
    "_Unwind_Resume": Model("resume", _THROWS),
}
_UNIQUE_LOCK_WAIT = "_ZNSt18condition_variable4waitERSt11unique_lockISt5mutexE"
_OWNS = 8  # in a std::unique_lock, after the mutex


def find_models(binary: Binary, catalogue: record.Catalogue) -> dict[int, Model]:
    """By address, wherever the functions are linked."""
    mutex = catalogue.effects["pthread_mutex_lock"].type
    found: dict[int, Model] = {}
    for name, address in _functions(binary):
        if (known := catalogue.effects.get(name)) and (model := _of_primitive(known, catalogue, mutex)):
            found[address] = model
        elif name in _RUNTIME:
            found[address] = _RUNTIME[name]
        elif name == _UNIQUE_LOCK_WAIT:
            found[address] = _condition_wait(_pointee(_SECOND), mutex)
        elif never_returns(name):
            found.setdefault(address, Model(None, _ENDS))
        elif several := std_lock(name):
            found[address] = _of_std_lock(several, mutex)
    return found


def _functions(binary: Binary) -> Iterator[tuple[str, int]]:
    yield from binary.externals.items()
    for image in binary.images:
        yield from ((symbol.name, symbol.address) for symbol in image.symbols if symbol.is_function)


def _pointee(pointer: Value) -> Value:
    return contents(pointer, 8) or (OPAQUE, 0)


def _condition_wait(mutex: Value, primitive: str) -> Model:
    return Model("wait", Effect(written=()), (Want(mutex, "write", primitive, gives_up=True),))


def _of_primitive(known: record.Effect, catalogue: record.Catalogue, mutex: str) -> Model | None:
    traits, lock = catalogue.traits[known.type], argument(known.argument)
    if known.action == "sleep" and traits.with_mutex:
        return _condition_wait(argument(known.argument + 1), mutex)
    if known.action == "sleep" and traits.category == "thread":
        return Model("join")
    if known.action == "enter":
        return Model("once", is_minor=True)
    is_inlined = is_partly_inlined(known.type, catalogue)
    if known.action == "release":
        return Model("release", Effect((Exit(released=(lock,), result=0),), ()), (), is_inlined, traits.initialises)
    is_released = any(each.type == known.type and each.action == "release" for each in catalogue.effects.all)
    if known.action != "acquire" or not is_released:  # a hold that only inlined code can end would never end
        return None
    converts = ("release", 0) in known.first  # from reading to writing, or back
    hold = Hold(lock, known.mode, known.type, ((),))
    exits = [Exit(acquired=(hold,), released=(lock,) * converts, result=known.success)]
    forever, limited = ({argument(known.timeout)[0]: fact} if known.timeout else {} for fact in equal_or_not(-1 & LOW))
    if known.failure is not None:
        exits.append(Exit(result=known.failure, conditions=limited))
    # A guard's caller waits, and then finds that there is nothing left to do. Other waits that can fail time out.
    blocks = known.waits and (known.failure is None or traits.initialises or forever)
    wants = (Want(lock, known.mode, known.type, converts, forever),) if blocks else ()
    return Model("take", Effect(tuple(exits), ()), wants, is_inlined, traits.initialises)


def is_partly_inlined(primitive: str, catalogue: record.Catalogue) -> bool:
    return any(step.type == primitive for step in catalogue.steps)


def _of_std_lock(several: StdLock, mutex: str) -> Model:
    """It backs off instead of waiting with one of them held, so there is no order among its locks."""
    given = [argument(index) for index in range(several.mutexes)]
    locks = [_pointee(each) if several.guarded else each for each in given]
    owned: dict[Value, Cell] = {argument(index, _OWNS): (1, 1) for index in range(several.mutexes) if several.guarded}
    exit = Exit(acquired=tuple(Hold(lock, "write", mutex, ((),)) for lock in locks), stores=owned)
    return Model("take", Effect((exit,), ()), tuple(Want(lock, "write", mutex) for lock in locks))
