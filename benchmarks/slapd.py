"""Debian's slapd, on a socket and a database of its own, and a load for it.

with slapd(prefix=["gdbdl", "run", "--"]) as server:
    seconds = server.load(clients=1002, operations=20_000)
"""

import os
import resource
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from tests.harness import build

SUFFIX = "dc=example,dc=org"
CONFIGURATION = """\
include /etc/ldap/schema/core.schema
include /etc/ldap/schema/cosine.schema
include /etc/ldap/schema/inetorgperson.schema
modulepath /usr/lib/ldap
moduleload back_mdb
pidfile {folder}/pid
loglevel none
allow update_anon
access to * by * write
database {backend}
suffix {suffix}
directory {folder}/data
"""
BACKENDS = {  # name: its further settings, and how many people it stores
    "mdb": ("dbnosync\nmaxsize 1073741824\nindex objectClass,uid eq\n", 1000),
    "ldif": ("", 20),  # reads every file in each search, under a read lock
}


class Server(NamedTuple):
    pid: int
    socket: Path
    entries: int
    process: subprocess.Popen  # slapd, or the prefix that runs it

    def load_command(self, clients, operations):
        program = build(Path(__file__).with_name("ldap_load.c"))
        return [str(argument) for argument in (program, self.socket, clients, operations, self.entries)]

    def load(self, clients, operations):
        """The seconds that so many operations take: nine searches to each change."""
        return float(subprocess.run(self.load_command(clients, operations), stdout=subprocess.PIPE, check=True).stdout)


def find_slapd():
    path = shutil.which("slapd", path=f"{os.environ['PATH']}:/usr/sbin")
    if not path:
        raise SystemExit("this needs the Debian package slapd")
    return path


def directory_text(entries):
    people = (f"dn: uid=p{n},{SUFFIX}\nobjectClass: inetOrgPerson\ncn: Person {n}\nsn: {n}\n" for n in range(entries))
    return "\n".join([f"dn: {SUFFIX}\nobjectClass: domain\ndc: example\n", *people])


def is_listening(path):
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(str(path)) == 0


@contextmanager
def slapd(prefix=(), environment=None, backend="mdb", patience=120, **popen):
    """Run slapd under a command `prefix`, with more in its `environment`. Afterwards it is asked to exit."""
    settings, entries = BACKENDS[backend]
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 4096)), hard))  # a descriptor for each client
    with tempfile.TemporaryDirectory(prefix="gdbdl-slapd-") as name:
        folder = Path(name)
        (folder / "data").mkdir()
        configuration, address = folder / "slapd.conf", folder / "socket"
        configuration.write_text(CONFIGURATION.format(folder=folder, backend=backend, suffix=SUFFIX) + settings)
        add = [find_slapd(), "-T", "add", "-q", "-f", configuration]
        subprocess.run(add, input=directory_text(entries), text=True, check=True)
        command = [*prefix, find_slapd(), "-d", "0", "-f", configuration, "-h", f"ldapi://{quote(str(address), '')}"]
        popen = {"cwd": folder, "env": {**os.environ, **(environment or {})}, "start_new_session": True, **popen}
        with subprocess.Popen(command, **popen) as process:
            try:
                while not is_listening(address):
                    if process.poll() is not None:
                        raise SystemExit(f"slapd ended with status {process.returncode} as it started")
                    time.sleep(0.02)
                server = Server(int((folder / "pid").read_text()), address, entries, process)
                yield server
                os.kill(server.pid, signal.SIGTERM)
                with suppress(subprocess.TimeoutExpired):  # under ThreadSanitizer it misses the signal
                    process.wait(patience)
            finally:
                if process.poll() is None:
                    with suppress(ProcessLookupError):
                        os.killpg(process.pid, signal.SIGKILL)
