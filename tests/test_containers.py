"""Processes in other PID and mount namespaces, their cores, and the reasons why tracing is refused."""

import dataclasses
import os
import re
import shutil
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from gdbdl.target.refusal import explain
from tests.harness import (
    GDBDL,
    SAMPLES,
    Hang,
    activities,
    assert_matches,
    build,
    diagnose,
    gdbdl,
    kernel_core,
    needs,
    read_ready,
    report_of,
    run,
    settle,
    started,
    target_of,
    wait_for,
)

OWNERS = SAMPLES / "table3/bug01_two_mutex_pairs.c"
READERS = SAMPLES / "hangs/readers/recursive_read_behind_writer.c"
ORPHAN = SAMPLES / "hangs/owned/owner_cancelled_holding_mutex.c"
ENTER = {
    "pivot": 'mount --bind "$0" "$0" && pivot_root "$0" "$0/old" && /app/server',
    "chroot": 'chroot "$0" /app/server',
    "pid-1": 'mount --bind "$0" "$0" && pivot_root "$0" "$0/old" && exec /app/server',
}


def needs_root():
    if os.geteuid() or run([needs("unshare", "util-linux"), "--pid", "--mount", "--fork", "true"]).returncode:
        pytest.skip("needs root, with the right to make namespaces")


def make_image(source, root):
    """A root in which the program and its libraries are at paths that this machine lacks."""
    program = build(source, "O2", ["-Wl,--disable-new-dtags,-rpath=/image/lib", "-Wl,--no-as-needed", "-lgcc_s"])
    for folder in ("app", "image/lib", "old", "proc"):
        (root / folder).mkdir(parents=True)
    shutil.copy(program, root / "app/server")
    for arrow, library in re.findall(r"(=> )?(/\S+) \(0x", run(["ldd", program]).stdout):
        folder = root / ("image/lib" if arrow else os.path.dirname(library)[1:])
        folder.mkdir(exist_ok=True)
        shutil.copy(library, folder)


@contextmanager
def contained(source, folder, how="pivot"):
    needs_root()
    root, work = folder / "root", folder / "work"
    make_image(source, root)
    work.mkdir()
    script = f'mount -t proc proc "$0/proc" && {ENTER[how]}; exit'
    command = ["unshare", "--pid", "--mount", "--fork", "sh", "-c", script, root]
    with subprocess.Popen(command, cwd=work, stdout=subprocess.PIPE, bufsize=0, start_new_session=True) as process:
        try:
            read_ready(process)
            pid = process.pid
            while children := Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
                pid = int(children[0])
            settle(pid)
            tids = {thread.name: tid for tid, thread in activities(pid).items()}
            yield Hang(process, (pid,), tids, work, root / "app/server", source, has_lines=True)
        finally:
            os.killpg(process.pid, signal.SIGKILL)


def seen_from_inside(hang):
    def inner(tid):
        return int(re.search(r"NSpid:.*\s(\d+)\n", Path(f"/proc/{tid}/status").read_text())[1])

    return dataclasses.replace(hang, tids={name: inner(tid) for name, tid in hang.tids.items()})


@pytest.mark.parametrize(
    ("source", "how"),
    [(OWNERS, "pivot"), (READERS, "pivot"), (ORPHAN, "pivot"), (READERS, "chroot"), (OWNERS, "pid-1")],
    ids=lambda value: getattr(value, "stem", value),
)
def test_attach_from_the_host(source, how, tmp_path):
    with contained(source, tmp_path, how) as hang:
        assert seen_from_inside(hang).tids != hang.tids
        for route in ("attach", "stop"):
            assert_matches(hang, diagnose(hang, route))


def test_gdb_attached_from_the_host(tmp_path):
    with contained(READERS, tmp_path) as hang:
        assert_matches(hang, diagnose(hang, "gdb"))


@pytest.mark.parametrize("source", [OWNERS, READERS], ids=lambda source: source.stem)
def test_cores_of_a_container(source, tmp_path):
    """Cores taken from outside list the host's TIDs and the kernel's list the container's. Locks hold the latter."""
    with contained(source, tmp_path) as hang:
        inside = seen_from_inside(hang)
        cores = [(hang, *target_of(hang, "capture")), (hang, *target_of(hang, "gcore")), (inside, kernel_core(hang))]
    for view, core in cores:
        assert_matches(view, report_of(core, "--sysroot", tmp_path / "root"))
        if source == OWNERS:  # with no file at all
            assert_matches(view, report_of(core), ["verdict"])


# Refusals, for real

NOBODY = ["--reuid=65534", "--regid=65534", "--clear-groups"]
# Python and gdbdl may be installed where only root can read.
NOBODY_WHO_CAN_READ = [*NOBODY, "--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
ROOT_IN_A_CONTAINER = ["--bounding-set=-sys_ptrace", "--inh-caps=-sys_ptrace"]
SLEEPER = ["sh", "-c", "echo READY $$; read line"]


def refusal(pid, *rights):
    done = run([needs("setpriv", "util-linux"), *rights, *GDBDL, "attach", pid])
    assert (done.returncode, done.stdout) == (2, ""), done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done.stderr


def test_another_users_process():
    needs_root()
    with started(SLEEPER) as hang:
        assert re.search(r"another user \(root\).*sudo", refusal(hang.pid, *NOBODY_WHO_CAN_READ), re.DOTALL)


def test_root_without_the_capability():
    needs_root()
    with started(["setpriv", *NOBODY, *SLEEPER]) as hang:
        assert re.search("lacks CAP_SYS_PTRACE.*--cap-add", refusal(hang.pid, *ROOT_IN_A_CONTAINER), re.DOTALL)


def test_a_process_that_is_not_dumpable():
    needs_root()
    script = "import os; os.setgid(65534); os.setuid(65534); print('READY', os.getpid(), flush=True); input()"
    with started([GDBDL[0], "-c", script]) as hang:
        assert "not dumpable" in refusal(hang.pid, *NOBODY_WHO_CAN_READ)


def test_a_process_that_is_already_traced():
    with started([needs("strace", "strace"), "-o", "/dev/null", *SLEEPER]) as hang:
        assert f"already traced by process {hang.process.pid} ('strace')" in str(explain(hang.pid))
        done = gdbdl("attach", "--stop", hang.pid)
        assert "already traced" in done.stdout + done.stderr


def test_a_zombie_and_a_process_that_is_gone():
    with subprocess.Popen(["true"]) as process:
        wait_for(lambda: activities(process.pid)[process.pid].state == "Z", "the zombie")
        assert re.search(f"zombie.*attach {os.getpid()}", refusal(process.pid), re.DOTALL)
    assert f"no process {process.pid}" in refusal(process.pid)


# Refusals that depend on the kernel's configuration, from a made-up /proc


def status(pid, parent=1, capabilities=0, **fields):
    user, group = (f"{number}\t" * 4 for number in (os.geteuid(), os.getegid()))
    usual = {"Name": "x", "State": "S (sleeping)", "Pid": pid, "PPid": parent, "TracerPid": 0, "Uid": user}
    rights = {"Gid": group, "CapPrm": f"{capabilities:x}", "CapEff": f"{capabilities:x}", "Seccomp": 0}
    return "".join(f"{name}:\t{value}\n" for name, value in {**usual, **rights, **fields}.items())


YAMA = "sys/kernel/yama/ptrace_scope"
ADMINISTRATOR = (1 << 41) - 1


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({YAMA: "1\n"}, "only its descendants.*sysctl kernel.yama.ptrace_scope=0"),
        ({YAMA: "1\n", "10/status": status(10), "20/status": status(20, parent=10)}, "SELinux or AppArmor"),
        ({YAMA: "2\n"}, "only administrators.*CAP_SYS_PTRACE"),
        ({YAMA: "2\n", "self/status": status(10, capabilities=ADMINISTRATOR)}, "SELinux or AppArmor"),
        ({YAMA: "3\n", "self/status": status(10, capabilities=ADMINISTRATOR)}, "next boot.*kill -ABRT"),
        ({"self/status": status(10, Seccomp=2)}, "seccomp.*SystemCallFilter"),
        ({"self/uid_map": "0 100000 65536\n"}, "user namespace.*on the host"),
        ({"20/status": status(20, capabilities=1 << 10)}, "has capabilities"),
        ({"20/status": status(20, Gid="77\t77\t77\t77")}, "another group"),
        ({"20/status": status(20, Uid="77\t77\t77\t77"), "self/status": status(10, 1, 1 << 19)}, "CAP_DAC_READ_SEARCH"),
        ({"20/stat": "20 (a) b) S 2 0 0 0 -1 2129984 0"}, "kernel thread"),
        ({"20/status": status(20, State="Z (zombie)"), "20/task/21/status": status(21)}, "SELinux or AppArmor"),
        ({"20/status": "", "self/mounts": "proc /proc proc rw,hidepid=invisible 0 0\n"}, "hidepid"),
        ({"self/status": ""}, "not mounted"),
    ],
)
def test_each_cause_is_told_from_the_others(files, message, tmp_path):
    for name, text in {"self/status": status(10), "20/status": status(20), **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert re.search(message, str(explain(20, str(tmp_path))))
