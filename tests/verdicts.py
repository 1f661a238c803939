"""The engine's own report, with no GDB and no new Python: for the many tests that need no source lines."""

from gdbdl.engine.options import Options
from gdbdl.engine.pipeline import analyse
from gdbdl.engine.routes import look_at
from gdbdl.target.core import CoreSnapshot
from tests.harness import expectation, kernel_core, settle


def of_process(hang, **options):
    report = look_at([hang.pid], Options(**options)).report
    settle(*hang.pids)
    return report


def of_core(path):
    with open(path, "rb") as file:
        core = CoreSnapshot(file.fileno(), str(path))
        return analyse(lambda: [core, *core.neighbours], Options()).report


def live_and_dumped(hang):
    """A report on the process, and then one on its core, unless its sample says that no core can show it."""
    yield of_process(hang)
    if not (hang.source and "EXPECT" in hang.source.read_text() and expectation(hang.source).get("live")):
        yield of_core(kernel_core(hang))


def right_verdicts(source):
    verdict = expectation(source)["verdict"]
    return [verdict] if isinstance(verdict, str) else verdict
