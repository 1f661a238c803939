"""A thread's wait and holds in a few words each, with the frame of its stack that each belongs to."""

from __future__ import annotations

from gdbdl.holders.frames import holding_frame
from gdbdl.model import Hold, Report, Site, Thread, own_frames
from gdbdl.records import NamedTuple
from gdbdl.report.entries import Entries, is_taken
from gdbdl.report.source import Sources
from gdbdl.report.style import Style


class Mark(NamedTuple):
    text: str  # "holds mutex accounts"
    lead: str  # what joins that to the site
    site: Site | None
    frame: int | None  # an index into the thread's stack


class Marks:
    def __init__(self, report: Report) -> None:
        self.report = report
        self._entries = Entries(report, Style(), Sources())

    def wait(self, thread: Thread) -> Mark:
        """Or what it is doing, if it waits for no other thread."""
        text = self._entries.wait_phrase(thread) if thread.waits else self._entries.activity_phrase(thread)
        frame = next((index for index, site in enumerate(thread.stack) if site.own and index >= thread.handler), None)
        return Mark(" ".join(text), ", in ", None if frame is None else thread.stack[frame], frame)

    def hold(self, thread: Thread, hold: Hold) -> Mark:
        text, site = self._entries.hold_phrase(hold), next(iter(own_frames(hold.stack)), None)
        return Mark(" ".join(text), ", taken in ", site, holding_frame(hold.stack, thread.stack))

    def of(self, thread: Thread) -> list[Mark]:
        """A hold whose frame is not known goes with the wait."""
        wait = self.wait(thread)
        holds = [self.hold(thread, hold) for hold in thread.holds if is_taken(self.report, hold)]
        placed = [mark if mark.frame is not None else mark._replace(frame=wait.frame) for mark in holds]
        return [wait, *placed] if thread.waits else placed
