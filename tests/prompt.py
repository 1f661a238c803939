"""A real GDB at its prompt: `with prompt("-p", pid) as ask: ask("bt")`."""

import os
import re
from contextlib import contextmanager

import pexpect

from tests.harness import PATIENCE, gdb_command

COLOUR = re.compile(r"\x1b\[[\d;]*m")


class Prompt:
    def __init__(self, child):
        self.child = child

    def raw(self, command):
        self.child.sendline(command)
        self.child.expect_exact("(gdb) ")
        return re.sub(r"\x1b\[\?2004[hl]|\r", "", self.child.before).partition("\n")[2]

    def __call__(self, command):
        return COLOUR.sub("", self.raw(command))


@contextmanager
def prompt(*args, **variables):
    environment = {**os.environ, "TERM": "xterm", "NO_COLOR": "", **variables}
    argv = gdb_command("-iex", "set height 0", *args)
    options = {"env": environment, "encoding": "utf-8", "timeout": PATIENCE, "dimensions": (50, 200)}
    with pexpect.spawn(argv[0], argv[1:], **options) as child:
        child.delaybeforesend = None
        child.expect_exact("(gdb) ")
        yield Prompt(child)


def number_of(ask, name):
    return re.search(rf'(\d+) +(Thread|LWP) .*"{name}"', ask("info threads"))[1]
