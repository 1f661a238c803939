"""Debian's MariaDB and Redis, each on a socket and data of its own, and a load for each. slapd.py has the third."""

import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from benchmarks.slapd import is_listening, slapd
from tests.harness import wait_for

SCHEMA = "CREATE TABLE t (id INT PRIMARY KEY, n INT); INSERT INTO t SELECT seq, 0 FROM seq_1_to_200"
QUERIES = "UPDATE t SET n = n + 1 WHERE id = 7; SELECT SUM(n) FROM t; UPDATE t SET n = n + 1 WHERE id > 190"


def program(name, package):
    path = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
    if not path:
        raise SystemExit(f"this needs the Debian package {package}")
    return path


@contextmanager
def running(command, **popen):
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, **popen) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def serving(command, socket):
    with running(command, stderr=subprocess.DEVNULL, cwd=socket.parent) as process:
        wait_for(lambda: process.poll() is not None or is_listening(socket), command[0])
        if process.poll() is not None:
            raise SystemExit(f"{command[0]} ended with status {process.returncode} as it started")
        yield process


@contextmanager
def openldap():
    """Each of these three gives the server's PID, and a command that keeps it busy."""
    with slapd(backend="ldif") as server:
        yield server.pid, server.load_command(32, 10**7)


@contextmanager
def mariadb():
    with tempfile.TemporaryDirectory(prefix="gdbdl-mariadb-") as folder:
        socket = Path(folder, "socket")
        options = ["--no-defaults", f"--datadir={folder}/data", *(["--user=root"] if os.getuid() == 0 else [])]
        subprocess.run([program("mariadb-install-db", "mariadb-server"), *options], capture_output=True, check=True)
        private = [f"--socket={socket}", "--skip-networking", "--skip-grant-tables"]
        with serving([program("mariadbd", "mariadb-server"), *options, *private], socket) as server:
            load = [program("mariadb-slap", "mariadb-client"), "--no-defaults", f"--socket={socket}", "--delimiter=;"]
            work = [f"--create={SCHEMA}", f"--query={QUERIES}", "--concurrency=32", f"--number-of-queries={10**7}"]
            yield server.pid, [*load, *work]


@contextmanager
def redis():
    with tempfile.TemporaryDirectory(prefix="gdbdl-redis-") as folder:
        socket = Path(folder, "socket")
        options = ["--port", "0", "--unixsocket", socket, "--appendonly", "yes", "--io-threads", "2"]
        with serving([program("redis-server", "redis-server"), *options], socket) as server:
            load = [program("redis-benchmark", "redis-tools"), "-s", socket, "-q", "-t", "set", "-r", "1000"]
            yield server.pid, [*load, "-c", "32", "-n", str(10**8)]


SERVERS = {"slapd": openldap, "MariaDB": mariadb, "Redis": redis}
