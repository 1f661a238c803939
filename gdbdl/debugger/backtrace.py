"""After an analysis, `bt` says under a frame which locks it holds or wants, as jstack does."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import gdb
from gdb.FrameDecorator import FrameDecorator

from gdbdl.debugger import session

if TYPE_CHECKING:
    from gdbdl.model import Report, Thread
    from gdbdl.report.marks import Mark, Marks


class _Setting(gdb.Parameter):
    """When on, `bt` shows the locks that each frame holds or wants.
    The marks come from the latest dl- command, and last until the program moves."""

    set_doc = "Set whether backtraces show the locks that frames hold or want."
    show_doc = "Show whether backtraces show the locks that frames hold or want."

    def __init__(self) -> None:
        super().__init__("dl-marks", gdb.COMMAND_STACK, gdb.PARAM_BOOLEAN)
        self.value = True

    def get_set_string(self) -> str:
        return ""

    def get_show_string(self, value: str) -> str:
        return f"Marking locks in backtraces is {value}."


class _MarkLine(FrameDecorator):
    """A mark as a frame with no number and no address. GDB prints it as "FUNCTION () at FILE:LINE"."""

    def __init__(self, frame: gdb.Frame, mark: Mark) -> None:
        super().__init__(frame)
        self._mark = mark

    def function(self) -> str:
        from gdbdl.report.words import function_of

        text, lead, site, _ = self._mark
        line = f"- {text}{lead}{function_of(site).removesuffix('()') if site else 'an unknown place'}"
        return line.encode("ascii", "backslashreplace").decode()  # the locale may allow no more

    def filename(self) -> str | None:
        from gdbdl.report.words import line_of

        place = line_of(self._mark.site) if self._mark.site else ""
        return place.encode("ascii", "backslashreplace").decode() or None

    def line(self) -> None:
        return None

    address = frame_args = frame_locals = line


class _Marked(FrameDecorator):
    def __init__(self, base: FrameDecorator, marks: list[Mark]) -> None:
        super().__init__(base)
        self._marks = marks

    def elided(self) -> Iterator[Any]:
        yield from (_MarkLine(self.inferior_frame(), mark) for mark in self._marks)
        yield from super().elided() or ()


class _Filter:
    """It counts as enabled only for a thread that has marks, so that GDB prints any other as it always does."""

    name = "gdbdl"
    priority = 0  # after other filters, which expect GDB's own frames

    def __init__(self, setting: _Setting) -> None:
        self._setting = setting
        self._marks: Marks | None = None  # kept, since `thread apply all bt` asks for each of thousands of threads

    @property
    def enabled(self) -> bool:
        return bool(self._setting.value and _analysed_thread())

    @enabled.setter
    def enabled(self, value: bool) -> None:  # by `enable frame-filter` and `disable frame-filter`
        self._setting.value = value

    def filter(self, iterator: Iterator[Any]) -> Iterator[Any]:
        from gdbdl.debugger.lookup import all_frames, level_of
        from gdbdl.report.marks import Marks

        by_level: dict[int, list[Mark]] = {}
        if analysed := _analysed_thread():
            report, thread = analysed
            self._marks = self._marks if self._marks and self._marks.report is report else Marks(report)
            for mark in self._marks.of(thread):
                level = None if mark.frame is None else level_of(thread.stack, mark.frame)
                by_level.setdefault(level or 0, []).append(mark)
        # Another filter may have dropped frames, so they are told by identity and not by counting.
        levels = zip(range(max(by_level, default=-1) + 1), all_frames())
        marked = [(frame, by_level[level]) for level, frame in levels if level in by_level]
        for each in iterator:
            marks = next((marks for frame, marks in marked if frame == each.inferior_frame()), None)
            yield _Marked(each, marks) if marks else each


def _analysed_thread() -> tuple[Report, Thread] | None:
    report, selected = session.latest(), gdb.selected_thread()
    thread = report.threads.get(session.tid_of(selected)) if report and selected else None
    return (report, thread) if report and thread and thread.stack and (thread.waits or thread.holds) else None


def register() -> None:
    gdb.frame_filters[_Filter.name] = _Filter(_Setting())
