"""Which samples the rows run."""

from tests.harness import SAMPLES

QUICK = (
    "table3/bug01_two_mutex_pairs.c",
    "hangs/readers/recursive_read_behind_writer.c",
    "hangs/owned/owner_cancelled_holding_mutex.c",
    "hangs/other/crash_handler_reenters_malloc.c",
)


def samples(folders=("table3", "hangs")):
    paths = (path for folder in folders for path in sorted((SAMPLES / folder).rglob("*.c*")))
    return [str(path.relative_to(SAMPLES)) for path in paths]
