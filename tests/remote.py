"""Diagnose a process through gdbserver, on loopback."""

import json
import re
import subprocess

from tests.harness import PATIENCE, gdb, needs, settle


def diagnose_remotely(hang):
    output = hang.folder / "remote.json"
    command = [needs("gdbserver", "gdbserver"), "--once", "--attach", "127.0.0.1:0", str(hang.pid)]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as server:
        try:
            port = next(found[1] for line in server.stderr if (found := re.match(r"Listening on port (\d+)", line)))
            commands = [f"target remote 127.0.0.1:{port}", f"dl-analyze --json --output {output}", "detach"]
            done = gdb(*(word for command in commands for word in ("-ex", command)))
            assert output.exists(), done.stdout + done.stderr
            server.wait(PATIENCE)
        finally:
            server.kill()
    settle(hang.pid)
    return json.loads(output.read_text())
