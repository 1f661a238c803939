"""Match symbols against the records' regular expressions. Compiling all of those takes 15 ms, so few ever are."""

from __future__ import annotations

import re
from functools import cache

_MAX_SYMBOL = 512  # characters that are matched; the target chooses its symbols


def matches(pattern: str, symbol: str) -> bool:
    """At its start."""
    return needed_word(pattern) in symbol and bool(re.match(pattern, symbol[:_MAX_SYMBOL]))


@cache
def needed_word(pattern: str) -> str:
    """The longest run of letters that every match must contain, leaving aside those in groups. It may be empty."""
    rest, groups = re.subn(r"\\.|\[[^]]*\]|\{[^}]*\}", "*", pattern)[0], 1
    while groups:
        rest, groups = re.subn(r"\([^()]*\)", " ", rest)
    return "" if "|" in rest or "(?" in pattern else max(re.findall(r"\w+(?![?*])", rest), key=len, default="")
