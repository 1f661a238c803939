"""Damage a real core, diagnose it under limits, and hold the result against the intact core's."""

import json
import os
import random
import resource
import signal
import sys
import traceback
from typing import NamedTuple

from gdbdl.cli.main import execute
from gdbdl.errors import GdbdlError
from gdbdl.report import dot, text
from gdbdl.report import json as json_report
from gdbdl.report.source import Sources
from gdbdl.report.style import Style
from tests.fuzz.specimens import analyse

MEMORY, SECONDS = 1 << 30, 20
EXTREMES = (0, 1, 2, 8, 0x7F, 0xFF, 0x1000, 0xFFFF, 0x7FFFFFFF, 1 << 31, (1 << 32) - 1, 1 << 47, 1 << 63, (1 << 64) - 1)


class Variant(NamedTuple):
    data: bytes
    how: str
    # A changed word is now the id of another thread, or the address of another lock. The result may then be
    # a faithful core of a different hang, and no reader could tell.
    forged: bool = False


class Outcome(NamedTuple):
    verdict: str  # or "refused", for an error message
    fault: str = ""


def damage(specimen, seed):
    generator, data = random.Random(seed), bytearray(specimen.data)
    what = generator.choice(sorted(specimen.places))
    how = generator.choice(
        ["truncated", "bits", "bits", "extreme", "extreme", "noise", "zeros", "misplaced", "shifted"]
    )

    def somewhere():
        """A word that is not zero, if a few tries find one: most of a core is padding."""
        tries = [generator.choice(generator.choice(specimen.places[what])) & ~3 for _ in range(8)]
        return next((at for at in tries if any(data[at : at + 4])), tries[0])

    at, size = somewhere(), generator.choice([4, 8, 64, 512, 4096])
    words = [at]
    if how == "truncated":
        del data[at + generator.randrange(4) :]
    elif how == "bits":
        words += [somewhere() for _ in range(generator.choice([0, 0, 3, 15]))]
        for word in words:
            data[word + generator.randrange(4)] ^= 1 << generator.randrange(8)
    elif how == "extreme":
        size = generator.choice([2, 4, 8])
        data[at : at + size] = generator.choice(EXTREMES).to_bytes(8, "little")[:size]
    elif how == "shifted":  # as by a transfer that drops or adds bytes
        data[at : at + generator.choice([1, 8, 4096])] = generator.choice([b"", b"\r\n"])
    elif how == "misplaced":  # as by a disk that returns the wrong block
        at, source = at & -512, generator.choice(generator.choice(specimen.places["pages read"])) & -512
        data[at : at + 512] = specimen.data[source : source + 512].ljust(512, b"\0")
    else:
        data[at : at + size] = generator.randbytes(size) if how == "noise" else bytes(size)

    def values(core):
        return {(word, int.from_bytes(core[word : word + size], "little")) for word in words for size in (4, 8)}

    forged = how == "bits" and any(value in specimen.identities for _, value in values(data) - values(specimen.data))
    return Variant(bytes(data), f"{what}: {how} at {at:#x}", forged)


def through_the_command(core, sysroot, output):
    options = ["--sysroot", sysroot] if sysroot else []
    return execute([str(core), *options, "--json", "--output", str(output)])


def without_gdb(core, sysroot, output):
    """Ten times as fast, and it renders every format."""
    try:
        report = analyse(core, sysroot)[0]
    except GdbdlError as error:
        print(error, file=sys.stderr)
        return 2
    text.render(report, Style(False), Sources(), True)
    dot.draw(report)
    output.write_text(json_report.dumps(json_report.document(report)))
    return 0


def confined(function, errors):
    """Call a function in a child with the limits on it, and give the exit status. Forking saves Python's start."""
    if pid := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    status = 99
    try:
        sys.stderr = open(errors, "w", buffering=1, errors="backslashreplace")  # noqa: SIM115 (until the exit)
        os.dup2(sys.stderr.fileno(), 2)
        resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        os.environ["GDBDL_TRACEBACK"] = "1"
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(SECONDS)
        status = function()
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(status)


def trial(specimen, variant, folder, way):
    core, output, errors = (folder / f"{name}.{os.getpid()}" for name in ("core", "report", "errors"))
    core.write_bytes(variant.data)
    output.unlink(missing_ok=True)
    status = confined(lambda: way(core, specimen.sysroot, output), errors)
    message = errors.read_text()
    if status == -signal.SIGALRM:
        return Outcome("none", f"no answer in {SECONDS} s")
    if status == 2 and message and not any(sign in message for sign in ("Traceback", "internal error", "GDB died")):
        return Outcome("refused")
    if message or not output.exists():
        return Outcome("none", f"exit status {status}: {message[-700:]}")
    report = json.loads(output.read_text())
    verdict = report["verdict"]
    if invented := {frozenset(cycle["threads"]) for cycle in report["cycles"]} - specimen.cycles:
        return Outcome("forged") if variant.forged else Outcome(verdict, f"new cycles: {list(map(sorted, invented))}")
    if "truncated" in variant.how and verdict not in ("suspected", specimen.verdict):
        return Outcome(verdict, f"{verdict} when cut short, and {specimen.verdict} when whole")
    return Outcome(verdict)


def run(specimens, seed, folder, way):
    """One seed's specimen, what was done to it, and the outcome."""
    specimen = specimens[seed % len(specimens)]
    variant = damage(specimen, seed)
    outcome = trial(specimen, variant, folder, way)
    if outcome.fault:
        (folder / f"fault-{seed}.core").write_bytes(variant.data)
    return specimen, variant.how, outcome
