"""What all the dl- commands and functions share: arguments, help, completion, output and errors."""

from __future__ import annotations

import argparse
import gc
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import NoReturn, Optional

import gdb

from gdbdl.dependencies import own_copies
from gdbdl.errors import GdbdlError, explain_bug

_PATH_OPTIONS = ("-o", "--output", "--graph", "--source-dir", "--locks")


class Console:
    """GDB's own output, which it pages, logs and redirects."""

    def __init__(self, from_tty: bool) -> None:
        self._from_tty = from_tty
        self.encoding = "utf-8" if "UTF-8" in gdb.execute("show host-charset", to_string=True).upper() else "ascii"

    def write(self, text: str) -> None:
        gdb.write(text.encode(self.encoding, "backslashreplace").decode())

    def flush(self) -> None:
        gdb.flush()

    def isatty(self) -> bool:
        return self._from_tty and os.isatty(1) and bool(gdb.parameter("style enabled"))


class Parser(argparse.ArgumentParser):
    def __init__(self, name: str, summary: str, examples: str | None = None) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(name, description=summary, epilog=examples, add_help=False, formatter_class=formatter)

    def error(self, message: str) -> NoReturn:
        raise gdb.GdbError(f"{self.prog}: {message}. See `help {self.prog}`.")


@contextmanager
def at_work(name: str) -> Iterator[None]:
    """Run gdbdl's code for GDB: with its own libraries, and with one line for whatever goes wrong."""
    was_collecting = gc.isenabled()
    gc.disable()  # most of what an analysis makes lives to its end
    try:
        with own_copies():
            yield
    except (GdbdlError, gdb.error) as error:
        raise gdb.GdbError(f"{name}: {error}") from None
    except KeyboardInterrupt:  # Ctrl-C, or `q` at the pager
        raise gdb.GdbError("Quit") from None
    except Exception as error:
        raise gdb.GdbError(f"{name}: {explain_bug(error)}") from None
    finally:
        if was_collecting:
            gc.enable()


Action = Callable[[argparse.Namespace, Console], None]
Choices = Callable[[str], Optional[Iterable[str]]]  # what may follow a word; None for a file's name


class Command(gdb.Command):
    def __init__(self, parser: Parser, action: Action, choices: Choices = lambda previous: None) -> None:
        self._parser, self._action, self._choices = parser, action, choices
        # GDB lists a command by the first line of its help.
        usage, summary, details = parser.format_help().split("\n\n", 2)
        self.__doc__ = f"{summary}\nU{usage[1:]}\n\n{details}".strip()
        super().__init__(parser.prog, gdb.COMMAND_RUNNING)

    def invoke(self, argument: str, from_tty: bool) -> None:
        self.dont_repeat()
        words = gdb.string_to_argv(argument)
        if {"-h", "--help"} & set(words):
            gdb.write(f"{self.__doc__}\n")
            return
        options = self._parser.parse_args(words)
        with at_work(self._parser.prog):
            self._action(options, Console(from_tty))

    def complete(self, text: str, word: str | None) -> list[str] | int:
        *_, previous, last = ["", *text.split(" ")]
        if last.startswith("-"):
            choices: Iterable[str] | None = self._parser._option_string_actions
        else:
            choices = None if previous in _PATH_OPTIONS else self._choices(previous)
        if choices is None and not previous:
            return gdb.COMPLETE_FILENAME  # which takes all of the text for the name
        if choices is None:
            import glob

            choices = glob.glob(f"{glob.escape(last)}*")
        done = len(last) - len(word or "")  # GDB replaces only what follows the last hyphen or bracket
        return sorted({choice[done:] for choice in choices if choice.startswith(last) and _is_one_word(choice)})


def _is_one_word(text: str) -> bool:
    """Names come from the target, and a completion goes to the terminal as it is."""
    return text.isascii() and text.isprintable() and not set(text) & set(" '\"\\")
