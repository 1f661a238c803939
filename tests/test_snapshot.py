"""What a stopped thread's registers say of its system call."""

import pytest

from gdbdl.arch import X86_64
from gdbdl.target.snapshot import stopped_syscall

FUTEX, WRITE = 202, 1


@pytest.mark.parametrize(
    ("number", "result", "name"),
    [
        (FUTEX, -512, "futex"),  # to be restarted
        (FUTEX, -110, "futex"),  # between two rounds of a timed wait, as for the GIL
        (FUTEX, 0, None),  # woken
        (FUTEX, -11, None),  # it never slept
        (WRITE, 10, "write"),  # part of the way
        (WRITE, 100, None),
        (-1, -512, None),  # not in a call
    ],
)
def test_whether_it_was_asleep(number, result, name):
    call = stopped_syscall(X86_64, {"orig_rax": number % 2**64, "rax": result % 2**64, "rdx": 100}, None)
    assert (call and call.name) == name
