"""Build a sample, let it hang, diagnose it by any route, and compare the report with the sample's markers.

    with hanging(SAMPLES / "table3/bug01_two_mutex_pairs.c", "O2") as hang:
        report = diagnose(hang, "core")
        assert_matches(hang, report)

samples/README.md describes the markers.
"""

from __future__ import annotations

import ctypes
import fcntl
import functools
import hashlib
import json
import os
import re
import resource
import select
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import pytest

ROOT = Path(__file__).resolve().parent.parent
SAMPLES = ROOT / "samples"
CACHE = ROOT / ".cache" / "builds"
GDBDL = [sys.executable, "-m", "gdbdl"]
ROUTES = ("attach", "stop", "gdb", "capture", "gcore", "core")  # `core` ends the process, so it comes last
EXIT_STATUS = {"clear": 0, "blocked": 0, "deadlock": 1, "orphaned": 1, "suspected": 3}
PATIENCE = 120  # seconds; reached only when something is broken


def needs(program, package):
    """The program's path. Without it the test is skipped, naming the Debian package that has it."""
    return shutil.which(program) or pytest.skip(f"needs {program}: install the Debian package {package}")


def wait_for(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.01)
    return result


# Building


class Setting(NamedTuple):
    cc: str
    cxx: str | None
    flags: str

    @property
    def has_lines(self):
        return "-g" in self.flags.split()


BUILDS = {
    **{level: Setting("gcc", "g++", f"-g -{level}") for level in ("O0", "O1", "O2", "O3")},
    "Os": Setting("gcc", "g++", "-g -Os -fno-plt -fstack-protector-strong -fcf-protection"),
    "no-plt": Setting("gcc", "g++", "-g -O2 -fno-plt"),
    "static": Setting("gcc", "g++", "-g -O2 -static"),
    "stripped": Setting("gcc", "g++", "-O2 -s"),
    "clang": Setting("clang", "clang++", "-g -O2"),
    **{f"clang-{level}": Setting("clang", "clang++", f"-g -{level}") for level in ("O0", "O1", "O3", "Os")},
    "clang-stripped": Setting("clang", "clang++", "-O2 -s"),
    "musl": Setting("musl-gcc", None, "-g -O2"),
    "musl-static": Setting("musl-gcc", None, "-g -O2 -static"),
}
RUST_FLAGS = {"O0": "-g", "O2": "-g -O", "stripped": "-C opt-level=3 -C strip=symbols"}
PACKAGES = {"clang++": "clang", "musl-gcc": "musl-tools"}


def compile_command(source, setting, flags=()):
    if source.suffix == ".rs":
        edition = [] if any(str(flag).startswith("--edition") for flag in flags) else ["--edition=2021"]
        return [needs("rustc", "rustc"), *edition, *RUST_FLAGS[setting].split(), str(source)]
    cc, cxx, own = BUILDS[setting]
    cxx = "clang++" if "-stdlib=libc++" in flags else cxx
    compiler, *standard = [cc] if source.suffix == ".c" else [cxx, "-std=c++17"]
    path = needs(compiler, PACKAGES.get(compiler, compiler))
    return [path, *standard, *own.split(), "-w", "-pthread", str(source), "-ldl"]


def with_headers(source):
    text = source.read_text()
    names = [*re.findall(r'#include "(.+?)"', text), *(f"{name}.rs" for name in re.findall(r"(?m)^mod (\w+);", text))]
    headers = (source.parent / name for name in names)
    return text + "".join(with_headers(path) for path in headers if path.exists())


def build(source, setting="O2", flags=(), cache=CACHE, name=None):
    """Compile a C, C++ or Rust file, once for all tests and workers, and return the program's path."""
    source = Path(source).resolve()
    command = [*compile_command(source, setting, flags), *map(str, flags)]
    inputs = [command, os.stat(command[0]).st_mtime, with_headers(source)]
    folder = Path(cache) / hashlib.sha256(repr(inputs).encode()).hexdigest()[:16]
    folder.mkdir(parents=True, exist_ok=True)
    program = folder / (name or (f"{source.stem}.so" if "-shared" in command else source.stem))
    with open(folder / ".lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not program.exists():
            partial = folder / "partial"
            done = run([*command, "-o", partial])
            assert done.returncode == 0, done.stderr
            partial.rename(program)
    return program


def command_for(source, setting="O2", flags=(), cache=CACHE):
    """The command that runs a sample. One that mentions PLUGIN is also built as a library, its first argument."""
    source = Path(source)
    if source.suffix == ".py":
        return [needs("/usr/bin/python3", "python3"), str(source.resolve())]
    argv = [str(build(source, setting, flags, cache))]
    if "PLUGIN" in source.read_text():
        argv.append(str(build(source, setting, [*flags, "-DPLUGIN", "-shared", "-fPIC"], cache)))
    return argv


# Running


@dataclass(frozen=True)
class Hang:
    process: subprocess.Popen
    pids: tuple[int, ...]  # all that the READY line gave
    tids: dict[str, int]  # by thread name
    folder: Path  # its working directory, removed afterwards
    program: Path
    source: Path | None = None
    has_lines: bool = False

    @property
    def pid(self):
        return self.pids[0]


class Activity(NamedTuple):
    name: str
    state: str
    ticks: int  # of CPU time
    sleeps: int


def activities(*pids):
    """What each thread of these processes has done so far, by TID."""
    found = {}
    for pid in pids:
        for task in Path(f"/proc/{pid}/task").glob("*"):
            with suppress(FileNotFoundError, ProcessLookupError):  # it has just exited
                head, _, tail = (task / "stat").read_text(errors="replace").rpartition(") ")
                fields = tail.split()
                sleeps = re.search(rb"\nvoluntary_ctxt_switches:\s+(\d+)", (task / "status").read_bytes())[1]
                ticks = int(fields[11]) + int(fields[12])
                found[int(task.name)] = Activity(head.partition("(")[2], fields[0], ticks, int(sleeps))
    return found


def settle(*pids):
    """Wait until every thread has stayed asleep between two looks, or has shown that it never will."""
    first = last = activities(*pids)

    def is_settled(tid, now):
        start = first.setdefault(tid, now)
        is_still = now.state in "SDZTt" and now == last.get(tid)
        return is_still or now.ticks - start.ticks >= 5 or now.sleeps - start.sleeps >= 20

    def all_settled():
        nonlocal last
        time.sleep(0.02)
        look = activities(*pids)
        settled = look.keys() == last.keys() and all(is_settled(tid, now) for tid, now in look.items())
        last = look
        return settled

    wait_for(all_settled, "the threads to settle")


def read_line(process):
    """The pipe must be unbuffered. Later output is then left for the test to read."""
    assert select.select([process.stdout], [], [], PATIENCE)[0], f"gave up waiting for a line from {process.args}"
    return process.stdout.readline()


def read_ready(process):
    """The PIDs on the READY line."""
    while line := read_line(process):
        if line.startswith(b"READY "):
            return tuple(map(int, line.split()[1:]))
    raise AssertionError(f"{process.args} never printed READY (exit status {process.poll()})")


@contextmanager
def started(argv, *, source=None, has_lines=False, **popen):
    """Run a command until it has printed `READY <pid>...` and settled. Its process group is killed afterwards."""
    argv = list(map(str, argv))
    with tempfile.TemporaryDirectory(prefix="gdbdl-test-") as folder:
        options = {"cwd": folder, "stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0, **popen}
        with subprocess.Popen(argv, start_new_session=True, **options) as process:
            try:
                pids = read_ready(process)
                settle(*pids)
                tids = {thread.name: tid for tid, thread in activities(*pids).items()}
                yield Hang(process, pids, tids, Path(folder), Path(argv[0]), source, has_lines)
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)


def hanging(source, setting="O2", args=(), *, flags=(), cache=CACHE, **popen):
    """Build a sample and start it: a context manager that gives a Hang."""
    source = Path(source)
    has_lines = source.suffix != ".py" and BUILDS[setting].has_lines
    return started([*command_for(source, setting, flags, cache), *args], source=source, has_lines=has_lines, **popen)


def kernel_core(hang):
    """Abort the process and return the core that the kernel wrote."""
    pattern = Path("/proc/sys/kernel/core_pattern").read_text().strip()
    if pattern.startswith(("|", "@")) or "/" in pattern:
        pytest.skip(f"kernel.core_pattern is {pattern!r}, so cores do not land in the working directory")
    limit = resource.prlimit(hang.pid, resource.RLIMIT_CORE)[1]
    if limit == 0:
        pytest.skip("the hard limit on the size of cores is 0")
    resource.prlimit(hang.pid, resource.RLIMIT_CORE, (limit, limit))
    before = set(hang.folder.iterdir())
    caught = int(re.search(rb"SigCgt:\s+(\w+)", Path(f"/proc/{hang.pid}/status").read_bytes())[1], 16)
    os.kill(hang.pid, signal.SIGSYS if caught >> (signal.SIGABRT - 1) & 1 else signal.SIGABRT)  # no crash handler
    wait_for(lambda: all(thread.state in "ZX" for thread in activities(hang.pid).values()), "the core")
    (core,) = set(hang.folder.iterdir()) - before
    return core


def gcore(hang):
    core = hang.folder / "gcore.dump"
    done = gdb("-p", hang.pid, "-ex", f"gcore {core}", extension=False)
    assert core.exists(), done.stderr
    return core


def capture(hang):
    core = hang.folder / "capture.dump"
    done = gdbdl("capture", hang.pid, "--output", core)
    assert core.exists(), done.stderr
    return core


# Diagnosing


@functools.cache
def hide_libc_debug_info():
    """Hide /usr/lib/debug from this process and its children, as on most production hosts.

    With the right to do so, mount an empty folder over it in a private namespace. Samples and debuggers
    share that namespace, or each would take the other for a container. Otherwise only tell the debuggers.
    """
    debug, clone_newns, ms_rec_private = "/usr/lib/debug", 0x20000, ctypes.c_ulong(0x44000)
    if not os.path.isdir(debug) or not os.listdir(debug):
        return
    libc = ctypes.CDLL(None)
    if (
        libc.unshare(clone_newns)
        or libc.mount(None, b"/", None, ms_rec_private, None)
        or libc.mount(b"none", debug.encode(), b"tmpfs", ctypes.c_ulong(0), None)
    ):
        empty = CACHE / "no-debug-info"
        empty.mkdir(parents=True, exist_ok=True)
        os.environ["GDBDL_DEBUG_DIR"] = str(empty)


def run(argv, **options):
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    defaults = {"capture_output": True, "text": True, "errors": "replace", "timeout": PATIENCE}
    return subprocess.run(list(map(str, argv)), **{**defaults, **options})


def gdbdl(*args, **options):
    return run([*GDBDL, *args], **options)


@functools.cache
def gdbinit():
    done = gdbdl("gdbinit")
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def find_gdb():
    beside_python = shutil.which("gdb", path=str(Path(sys.executable).parent))  # from the gdbdl[gdb] extra
    return shutil.which("gdb") or beside_python or needs("gdb", "gdb")


def gdb_command(*args, extension=True):
    """An interactive GDB with no init files, and with the dl- commands loaded."""
    argv = [find_gdb(), "-nx", "-q", "-iex", "set debuginfod enabled off"]
    if debug_dir := os.environ.get("GDBDL_DEBUG_DIR"):
        argv += ["-iex", f"set debug-file-directory {debug_dir}"]
    return [*argv, *(["-x", gdbinit()] if extension else []), *map(str, args)]


def gdb(*args, extension=True, **options):
    return run(gdb_command("-batch", *args, extension=extension), **options)


def report_of(*args, **options):
    """Run gdbdl for a JSON report, and check that the exit status goes with its verdict."""
    done = gdbdl(*args, "--json", **options)
    assert done.stdout.startswith("{"), f"no report, exit status {done.returncode}: {done.stderr}"
    report = json.loads(done.stdout)
    assert done.returncode == EXIT_STATUS[report["verdict"]], done.stderr
    return report


def target_of(hang, route):
    """gdbdl's arguments for a route, taking the core that it needs."""
    if route in ("attach", "stop"):
        return ["attach", *hang.pids] if route == "attach" else ["attach", "--stop", hang.pid]
    return [{"capture": capture, "gcore": gcore, "core": kernel_core}[route](hang)]


def diagnose(hang, route="attach"):
    """The JSON report by one of ROUTES."""
    if route == "gdb":
        output = hang.folder / "gdb.json"
        output.unlink(missing_ok=True)
        done = gdb("-p", hang.pid, "-ex", f"dl-analyze --json --output {output}")
        assert output.exists(), done.stdout + done.stderr
        report = json.loads(output.read_text())
    else:
        report = report_of(*target_of(hang, route))
    if route != "core":
        settle(*hang.pids)  # threads that were interrupted go back to their waits
        assert not any(thread.state in "Tt" for thread in activities(*hang.pids).values()), "left stopped"
    return report


# Judging


class Finding(NamedTuple):
    subject: str  # verdict, WAIT or HOLD
    outcome: str  # right, undecided (the report admits that it cannot tell) or wrong
    detail: str = ""


def expectation(source):
    return json.loads(re.search(r"(?://|#) EXPECT: (.*)", Path(source).read_text())[1])


def marked_lines(source):
    """The line numbers marked for each (WAIT or HOLD, thread name)."""
    lines = defaultdict(set)
    for number, line in enumerate(Path(source).read_text().splitlines(), 1):
        for marker, names in re.findall(r"(?://|#) (WAIT|HOLD) ([^/#]+)", line):
            for name in names.split():
                lines[marker, name].add(number)
    return dict(lines)


def thread_named(hang, report, name):
    (thread,) = (thread for thread in report["threads"] if thread["tid"] == hang.tids[name])
    return thread


def judge_verdict(hang, report):
    expect = expectation(hang.source)
    name_of = {tid: name for name, tid in hang.tids.items()}

    def names(tids):
        return sorted(name_of.get(tid, str(tid)) for tid in tids)

    wanted = Counter((cycle["class"], *sorted(cycle["threads"])) for cycle in expect["cycles"])
    found = Counter((cycle["class"], *names(cycle["threads"])) for cycle in report["cycles"])
    if invented := found - wanted:
        return Finding("verdict", "wrong", f"cycles {list(invented)} are not among {list(wanted)}")
    if report["verdict"] != expect["verdict"]:
        outcome = "undecided" if report["verdict"] == "suspected" else "wrong"
        return Finding("verdict", outcome, f"{report['verdict']}, not {expect['verdict']}")
    if missed := wanted - found:
        return Finding("verdict", "undecided", f"missed the cycles {list(missed)}")
    if expect["verdict"] != "suspected":
        for state in ("blocked", "orphaned"):
            listed = names(thread["tid"] for thread in report["threads"] if thread["state"] == state)
            if listed != sorted(expect.get(state, [])):
                return Finding("verdict", "wrong", f"{state}: {listed}, not {expect.get(state, [])}")
    return Finding("verdict", "right")


def judge_lines(hang, report):
    threads = {thread["tid"]: thread for thread in report["threads"]}
    wanted = {thread["waits"]["lock"] for thread in threads.values() if thread.get("waits")}
    for (marker, name), marked in marked_lines(hang.source).items():
        if name not in hang.tids:
            continue  # a holder that has exited
        thread = threads.get(hang.tids[name], {})
        held = [hold for hold in thread.get("holds", []) if hold["lock"] in wanted]
        sites = [edge.get("at") or {} for edge in (held if marker == "HOLD" else [thread.get("waits") or {}])]
        lines = {(Path(at["file"]).name, at["line"]) for at in sites if at.get("line")}
        is_right = any(file == hang.source.name and line in marked for file, line in lines)
        outcome = "right" if is_right else "wrong" if lines else "undecided"
        yield Finding(marker, outcome, f"{name} at {sorted(lines)}, marked {sorted(marked)}")


def judge(hang, report):
    """One Finding for the verdict and, where the build has debug info, one for each marked thread."""
    return [judge_verdict(hang, report), *(judge_lines(hang, report) if hang.has_lines else ())]


def assert_matches(hang, report, subjects=("verdict", "WAIT", "HOLD")):
    misses = [" ".join(f) for f in judge(hang, report) if f.subject in subjects and f.outcome != "right"]
    assert not misses, "\n".join([hang.source.name, *misses])
