"""Which of a thread's present frames took a lock.

A hold has the stack as it was when the lock was taken. The functions at its inner end may have returned since. The
first that has not is still called from the same places, and that is how it is told from another call of it.
"""

from __future__ import annotations

from gdbdl.model import Site, Stack, own_frames

_DEEPEST = 16  # of the functions that may have returned


def holding_frame(taken: Stack, present: Stack) -> int | None:
    """The index in `present` of the innermost frame of the user's that was already there when the lock was taken.

    None if they have no frame in common. In a recursion that `taken` does not show all of, it may be too far in.
    """
    # A function that made a tail call may be in one stack and not in the other.
    shared = {site.function for site in taken} & {site.function for site in present}
    then = [site for site in own_frames(taken) if site.function in shared]
    now = [index for index, site in enumerate(present) if site.own and site.function in shared]
    places = [_place(present[index]) for index in now]
    for depth, site in enumerate(then[:_DEEPEST]):
        callers = [_place(caller) for caller in then[depth + 1 :]]
        matches = [
            at
            for at, index in enumerate(now)
            if (present[index].function, present[index].module) == (site.function, site.module)
            and places[at + 1 : at + 1 + len(callers)] == callers
        ]
        if matches:
            is_whole = not callers or matches[-1] + 1 + len(callers) == len(now)
            return now[matches[-1 if is_whole else 0]]
    return None


def _place(site: Site) -> object:
    return (site.function, site.line) if site.line else site.pc
