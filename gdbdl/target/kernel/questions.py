"""The questions that reach beyond one process, each with the shape of its answer in a capture."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from gdbdl.target.kernel import descriptors, file_locks, relatives, shared
from gdbdl.target.kernel.ends import Stream
from gdbdl.target.kernel.host import Opener
from gdbdl.target.question import HostQuestion, Question

_T = TypeVar("_T")
_Parse = Callable[[Any], _T]


def _record(make: Callable[..., _T], *fields: _Parse[Any]) -> _Parse[_T]:
    return lambda stored: make(*(parse(stored[index]) for index, parse in enumerate(fields)))


def _many(parse: _Parse[_T]) -> _Parse[tuple[_T, ...]]:
    return lambda stored: tuple(map(parse, stored))


def _maybe(parse: _Parse[_T]) -> _Parse[_T | None]:
    return lambda stored: None if stored is None else parse(stored)


_text, _number, _openers = _maybe(str), _maybe(int), _many(_record(Opener, int, int))
_stream = _record(Stream, str, str, str, _openers, _openers, _number, _number, bool, bool, _text, _text, _text)
_held = _record(file_locks.Held, str, bool, int, int, _openers)
_child = _record(relatives.Child, int, int, int, str, str)

# Asked only of a process that nobody named, so that a capture knows which those are.
FOLLOWED = Question("followed", lambda *_: True, bool)

# A comment gives each one's subject.
STREAM = HostQuestion("stream", descriptors.stream, _stream)  # descriptor, whether it is written
UNOPENED_FIFO = HostQuestion("unopened fifo", descriptors.unopened_fifo, _stream)  # TID, folder, path, for writing
EPOLL_SET = HostQuestion("epoll set", descriptors.epoll_set, _many(_record(descriptors.Watched, int, int)))  # its own
CONFLICT = HostQuestion(  # the fields of a Request
    "conflict",
    lambda host, pid, *request: file_locks.conflict(host, pid, file_locks.Request(*request)),
    _record(file_locks.Conflict, str, str, int, int, _many(_held), _text),
)
CHILDREN = HostQuestion("children", relatives.children, _record(relatives.Children, _many(_child), int, bool, _text))
VFORK_CHILD = HostQuestion("vfork child", relatives.vfork_child, int)  # TID
DESCRIPTION = HostQuestion(  # any PID
    "description",
    lambda host, _, pid: relatives.describe(host, pid),
    _record(relatives.Description, _many(str), str, int, str, int, str),
)
KERNEL_SLEEPS = HostQuestion(
    "kernel sleeps", relatives.kernel_sleeps, _many(_record(relatives.KernelSleep, int, str))
)  # TIDs
HAS_READ = HostQuestion("has read", relatives.has_read, bool)  # TID
SEMAPHORE = HostQuestion(  # the set's id, and the index in it
    "semaphore", shared.semaphore, _record(shared.Semaphore, int, int, bool, bool, _many(int), _text)
)
SHARING = HostQuestion(  # an address
    "sharing", shared.sharing, _record(shared.Sharing, _many(_record(shared.Mapping, int, int)), _text, _text, bool)
)
