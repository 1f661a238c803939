"""The glibc of RHEL 7 and 8, which no Debian mirror has any more, from conda-forge's sysroots."""

import shutil
import subprocess

from tests.matrix.debian import CACHE, Unavailable, locked


def is_available():
    return shutil.which("micromamba") is not None


def sysroot(version):
    """A folder with this glibc's libraries and headers."""
    return _environment(version) / "x86_64-conda-linux-gnu/sysroot"


def libraries(version):
    """A folder with a libgcc_s that runs on it."""
    return _environment(version) / "lib"


def _environment(version):
    """It is made once, and kept."""
    prefix = CACHE / f"conda-glibc-{version}"
    done = prefix / "complete"
    with locked("conda"):
        if not done.exists():
            if not is_available():
                raise Unavailable("these rows need micromamba")
            shutil.rmtree(prefix, ignore_errors=True)
            create = ["micromamba", "create", "--quiet", "--yes", "--override-channels", "--channel=conda-forge"]
            packages = [f"sysroot_linux-64={version}", "libgcc<15"]
            made = subprocess.run([*create, f"--prefix={prefix}", *packages], capture_output=True)
            if made.returncode:
                raise Unavailable(f"micromamba failed: {made.stderr.decode()[-600:]}")
            done.touch()
    return prefix
