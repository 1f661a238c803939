"""Hangs between processes: what a large tree costs, and whether healthy trees raise an alarm.

python -m benchmarks.processes scale [--baseline GDBDL]
python -m benchmarks.processes watching [--seconds 60]
python -m benchmarks.processes soak [--attaches 200]
"""

import argparse
import glob
import os
import resource
import shutil
import signal
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from benchmarks.servers import program
from gdbdl.engine.options import Options
from gdbdl.engine.routes import look_at
from gdbdl.report.causes import headline
from gdbdl.target.kernel.host import Host
from tests.harness import GDBDL, ROOT, build, run, started, wait_for

MAX_RATIO = 12  # of the time for 1,000 processes to that for 100
MAX_SHARE = 0.03
NOBODY = 65534

MAKEFILE = """\
forever: ; @while :; do $(MAKE) -s all; done
all: $(addprefix job,1 2 3 4 5 6 7 8 9)
job%: ; @{work}
"""
COMPILE = "echo 'int f$*(void) { return $*; }' | cc -pipe -xc -c -o /dev/null - && flock log.lock sleep 0.02"
FILTERS = "cat | tr a-y b-z | gzip -1 | gunzip | tee /dev/null | cat | sed -u s/z/y/ | cat"
NGINX = """\
daemon off; worker_processes 3; pid nginx.pid; error_log stderr;
events {{}}
http {{
  access_log off;
  client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
  server {{ listen unix:{folder}/front; location / {{ proxy_pass http://unix:{folder}/back; }} }}
  server {{ listen unix:{folder}/back; return 200 ok; }}
}}
"""
HTTP_CLIENT = """\
import socket, sys, time
while True:
    with socket.socket(socket.AF_UNIX) as server:
        server.connect(sys.argv[1]), server.sendall(b"GET / HTTP/1.0\\r\\n\\r\\n")
        assert b" 200 " in server.recv(4096)
    time.sleep(0.0005)
"""


def cost(command, repeats):
    """The median of elapsed and of CPU seconds."""
    runs = []
    for _ in range(repeats):
        before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.monotonic()
        done = run(command)
        elapsed, after = time.monotonic() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
        assert done.returncode == 0, done.stdout[:2000] + done.stderr
        runs.append((elapsed, sum(after[:2]) - sum(before[:2])))
    return tuple(map(statistics.median, zip(*runs)))


def scale(options):
    crowds, times = build(ROOT / "benchmarks/process_trees.c"), {}
    for count in (100, 1000):
        with started([crowds, "tree", count]) as tree:
            times[count] = cost([*GDBDL, "attach", "--tree", tree.pid], options.repeats)
        print(f"attach --tree, {count} processes: {times[count][0]:.2f} s, {times[count][1]:.2f} s of CPU")
    elapsed, cpu = (large / small for large, small in zip(times[1000], times[100]))
    print(f"ratio: {elapsed:.1f} ({cpu:.1f} in CPU); at most {MAX_RATIO} is wanted")
    with started([crowds, "readers", 4000]) as server:
        for name, command in (("gdbdl", GDBDL), *([("baseline", [options.baseline])] if options.baseline else [])):
            seconds = cost([*command, "attach", server.pid], options.repeats)
            print(f"{name} attach, 4,000 threads in read(): {seconds[0]:.2f} s, {seconds[1]:.2f} s of CPU")
    return elapsed <= MAX_RATIO


# Each workload gives a command, and one that loads it or None.


def make(folder, loaded):
    (folder / "Makefile").write_text(MAKEFILE.replace("{work}", COMPILE if loaded else "flock log.lock sleep 600"))
    return [program("make", "make"), "-s", "-j4"], None


def pipeline(folder, loaded):
    slow_reader = "while [ $(head -c 200000 | wc -c) -gt 0 ]; do sleep 0.05; done"
    full, empty = f"yes | {FILTERS} | sleep 600", f"sleep 600 | {FILTERS}"
    return ["bash", "-c", f"yes | {FILTERS} | {slow_reader}" if loaded else f"{full} & {empty}; wait"], None


def nginx(folder, loaded):
    (folder / "nginx.conf").write_text(NGINX.format(folder=folder))
    server = [program("nginx", "nginx-light"), "-p", folder, "-e", "stderr", "-c", folder / "nginx.conf"]
    return server, (folder / "front", [sys.executable, "-c", HTTP_CLIENT, folder / "front"] if loaded else None)


def postgresql(folder, loaded):
    tools = Path(max(glob.glob("/usr/lib/postgresql/*/bin"), default="") or program("postgres", "postgresql"))
    user = ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"] if os.getuid() == 0 else []
    subprocess.run([*user, tools / "initdb", "-N", "-U", "soak", "data"], cwd=folder, check=True, capture_output=True)
    server = [*user, tools / "postgres", "-D", "data", "-k", folder, "-h", "", "-F"]
    bench = f"{tools}/pgbench -h {folder} -U soak postgres"
    load = f"until {bench} -i -q; do sleep 0.2; done; {bench} -c 8 -R 300 -T 600"
    return server, (folder / ".s.PGSQL.5432", ["sh", "-c", load] if loaded else None)


WORKLOADS = (make, pipeline, nginx, postgresql)


@contextmanager
def session(command, folder):
    """Everything that the command starts is ended afterwards."""
    with open(folder / "log", "ab") as log:
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": log}
        process = subprocess.Popen(list(map(str, command)), cwd=folder, start_new_session=True, **streams)
    try:
        yield process
    finally:
        members = Host().descendants([process.pid])
        for pid in members[1:]:  # PostgreSQL removes its shared memory on SIGQUIT
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGQUIT if "postgres" in " ".join(process.args) else signal.SIGKILL)
        with suppress(subprocess.TimeoutExpired):
            process.wait(3)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def accepts(path):
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(str(path)) == 0


@contextmanager
def watched(workload, loaded):
    """Gives `gdbdl run`, and the PID of the workload that it watches."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="gdbdl-soak-")))
        if os.getuid() == 0:
            shutil.chown(folder, NOBODY)
        command, serves = workload(folder, loaded)
        watcher = stack.enter_context(session([*GDBDL, "run", "--", *command], folder))
        root = wait_for(lambda: Host().children(watcher.pid), "the command")[0]
        clients = []
        if serves:
            wait_for(lambda: accepts(serves[0]), "the server")
            clients = [stack.enter_context(session(serves[1], folder))] if serves[1] else []
        time.sleep(2)
        yield watcher, root
        assert all(client.poll() is None for client in clients), (folder / "log").read_text()


def cpu_seconds(pid):
    return time.clock_gettime(~pid << 3 | 2)  # as clock_getcpuclockid() makes it


def watching(options):
    """The watcher's own work, as a share of one processor: no command can be slowed by more."""
    shares = []
    for workload in chosen_by(options):
        with watched(workload, loaded=True) as (watcher, _):
            before = cpu_seconds(watcher.pid)
            time.sleep(options.seconds)
            shares.append((cpu_seconds(watcher.pid) - before) / options.seconds)
        print(f"{workload.__name__}, loaded: gdbdl run uses {shares[-1]:.1%} of a processor")
    return max(shares) <= MAX_SHARE


def chosen_by(options):
    return [workload for workload in WORKLOADS if workload.__name__ in (options.only or [workload.__name__])]


def soak_one(workload, loaded, attaches):
    """Attach to it again and again while `gdbdl run` watches it. Gives the verdicts, and whether it was left to run."""
    with watched(workload, loaded) as (watcher, root):
        verdicts, sizes = Counter(), []
        for _ in range(attaches):
            report = look_at([root], Options(tree=True)).report
            verdicts[report.verdict] += 1
            sizes.append(1 + len(report.others))
            if report.verdict not in ("clear", "blocked"):
                print(headline(report), *report.gaps, sep="\n  ")
        return verdicts, max(sizes), watcher.poll() is None


def soak(options):
    chosen = chosen_by(options)
    alarms = ended = total = 0
    for workload in chosen:
        for loaded in (False, True):
            verdicts, size, lives = soak_one(workload, loaded, -(-options.attaches // (2 * len(chosen))))
            state, load = "left to run" if lives else "ENDED", "loaded" if loaded else "idle"
            print(f"{workload.__name__}, {load}: up to {size} processes, {dict(verdicts)}, {state}")
            total += sum(verdicts.values())
            alarms += sum(verdicts.values()) - verdicts["clear"] - verdicts["blocked"]
            ended += not lives
    print(f"{alarms} alarms in {total} attaches; gdbdl run ended {ended} of {2 * len(chosen)} commands")
    return not alarms and not ended


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["scale", "watching", "soak"])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--baseline", metavar="GDBDL", help="another release's command, to compare with")
    parser.add_argument("--seconds", type=float, default=60, help="for each workload that is watched")
    parser.add_argument("--attaches", type=int, default=200)
    parser.add_argument("--only", nargs="+", choices=[workload.__name__ for workload in WORKLOADS])
    options = parser.parse_args()
    return 0 if {"scale": scale, "watching": watching, "soak": soak}[options.part](options) else 1


if __name__ == "__main__":
    sys.exit(main())
