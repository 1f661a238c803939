"""The CPython builds that tests run samples on. All but Debian's come from conda-forge, and are kept in .cache.

python -m tests.pythons 3.12 3.14t    fetches these and prints their paths, comma-separated
"""

import fcntl
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

CACHE = Path(__file__).resolve().parent.parent / ".cache" / "pythons"
DEBIAN = "debian"  # /usr/bin/python3: static and stripped
SUPPORTED = ("3.9", "3.10", "3.11", "3.12", "3.13", "3.14", "3.13t", "3.14t")  # "t" is free-threaded
IN_SUITE = (DEBIAN, "3.9", "3.14")  # the two ends differ most; the matrix runs the rest


def interpreter(version):
    """The path of that version's `python`, fetched if need be."""
    if version == DEBIAN:
        return Path("/usr/bin/python3")
    prefix = CACHE / version
    CACHE.mkdir(parents=True, exist_ok=True)
    with open(CACHE / f"{version}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (prefix / "fetched").exists():
            _fetch(version, prefix)
            (prefix / "fetched").touch()
    return prefix / "bin" / "python"


def _fetch(version, prefix):
    micromamba = shutil.which("micromamba") or pytest.skip(f"needs micromamba, to fetch Python {version}")
    packages = [f"python={version.rstrip('t')}", *(["python-freethreading"] if version.endswith("t") else [])]
    shutil.rmtree(prefix, ignore_errors=True)
    command = [micromamba, "create", "--quiet", "--yes", "--no-pyc", "--prefix", prefix, "--channel", "conda-forge"]
    done = subprocess.run([*command, *packages], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


if __name__ == "__main__":
    print(",".join(str(interpreter(version)) for version in sys.argv[1:] or SUPPORTED))
