"""Healthy programs that are built on library locks raise no alarm: python -m benchmarks.library_soak [PROGRAM...]

Each is attached to 20 times while it is idle, and 20 times under load. The exit status is 1 if any attach raises one.
It needs Debian's librocksdb-dev, libgrpc++-dev, qt6-base-dev, libtbb-dev and chromium.
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from benchmarks.servers import program
from benchmarks.soak import attaches
from tests import harness
from tests.libraries import flags_for

SERVICES = Path(__file__).parent / "services"
CHROMIUM_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)
IDLE_PAGE = "<p>idle</p>"
BUSY_PAGE = """<script>
const source = URL.createObjectURL(new Blob(["onmessage = event => postMessage(event.data.sort())"]));
for (let i = 0; i < 4; i++) {
    const worker = new Worker(source), send = () => worker.postMessage(Array.from({length: 2000}, Math.random));
    worker.onmessage = event => { document.title = localStorage.last = event.data[0]; setTimeout(send, 5); };
    send();
}
</script>"""


def service(name, flags, title, count):
    source = SERVICES / f"{name}.cc"
    with harness.started([harness.build(source, "O2", flags())]) as running:

        def completed():
            running.process.stdin.write(b"\n")
            return int(harness.read_line(running.process))

        yield attaches(f"{title}, idle", running.pid, count)
        before = harness.wait_for(completed, "the load to start")
        yield attaches(f"{title}, under load", running.pid, count)
        assert completed() > before, "the load has stopped"


def grpc_flags():
    done = harness.run([program("pkg-config", "pkg-config"), "--libs", "grpc++", "absl_synchronization"])
    return done.stdout.split()


@contextmanager
def browser(page):
    """Gives the PIDs of the browser's own process and of its busiest renderer."""
    with tempfile.TemporaryDirectory(prefix="gdbdl-chromium-") as folder:
        Path(folder, "page.html").write_text(page)
        flags = [*CHROMIUM_FLAGS.split(), f"--user-data-dir={folder}/data", *["--no-sandbox"] * (os.geteuid() == 0)]
        command = [program("chromium", "chromium"), *flags, Path(folder, "page.html").as_uri()]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(command, start_new_session=True, **quiet) as process:
            try:
                harness.wait_for(partial(renderers, process.pid), "a renderer")
                time.sleep(5)
                yield process.pid, max(renderers(process.pid), key=ticks)
            finally:
                os.killpg(process.pid, signal.SIGKILL)


def renderers(session):
    listing = harness.run(["ps", "-ww", "-o", "pid=,args=", "--sid", session]).stdout
    return [int(line.split()[0]) for line in listing.splitlines() if "--type=renderer" in line]


def ticks(pid):
    return sum(thread.ticks for thread in harness.activities(pid).values())


def chromium(title, count):
    for state, page in (("idle", IDLE_PAGE), ("under load", BUSY_PAGE)):
        with browser(page) as pids:
            for part, pid in zip(("browser", "renderer"), pids):
                yield attaches(f"{title} {part}, {state}", pid, count)


PROGRAMS = {
    "RocksDB": partial(service, "rocksdb", lambda: ["-lrocksdb"]),
    "gRPC": partial(service, "grpc", grpc_flags),
    "Qt": partial(service, "qt", partial(flags_for, "qt6", "O2")),
    "TBB": partial(service, "tbb", partial(flags_for, "tbb", "O2")),
    "Chromium": chromium,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("programs", nargs="*", metavar="PROGRAM", help=", ".join(PROGRAMS))
    parser.add_argument("--attaches", type=int, default=20)
    options = parser.parse_args()
    if unknown := set(options.programs) - PROGRAMS.keys():
        parser.error(f"unknown program: {', '.join(sorted(unknown))}")
    harness.hide_libc_debug_info()
    results = [result for name in options.programs or PROGRAMS for result in PROGRAMS[name](name, options.attaches)]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
