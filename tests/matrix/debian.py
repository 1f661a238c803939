"""Unpack Debian packages of any suite and processor into a folder, with no root and no change to the system.

apt does the fetching, with a private state folder, so the machine's mirror, proxy and keys apply and
signatures are checked.
"""

import fcntl
import hashlib
import os
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

CACHE = Path(__file__).resolve().parents[2] / ".cache" / "matrix"
KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg"


class Unavailable(Exception):
    """The packages cannot be had on this machine."""


def mirror():
    """The main Debian archive, as this machine's apt is configured; GDBDL_DEBIAN_MIRROR overrides it."""
    if chosen := os.environ.get("GDBDL_DEBIAN_MIRROR"):
        return chosen
    if shutil.which("apt-get"):
        targets = _run("apt-get", "indextargets", "--format", "$(REPO_URI) $(ORIGIN) $(LABEL)")
        for uri, *names in map(str.split, targets.splitlines()):
            if names == ["Debian", "Debian"]:  # the security archive has another label
                return uri
    raise Unavailable("apt knows no Debian mirror: run apt-get update, or set GDBDL_DEBIAN_MIRROR")


def root(suite, packages, architecture="amd64", dependencies=False):
    """A folder in which the packages are unpacked. It is made once, and kept."""
    digest = hashlib.sha256(repr((sorted(packages), dependencies)).encode()).hexdigest()[:8]
    folder = CACHE / f"{suite}-{architecture}-{packages[0]}-{digest}"
    with locked(f"{suite}-{architecture}"):
        if not folder.exists():
            _unpack(_download(suite, architecture, packages, dependencies), folder)
    return folder


@contextmanager
def locked(name):
    """Keep parallel test workers from making the same thing twice."""
    CACHE.mkdir(parents=True, exist_ok=True)
    with open(CACHE / f"{name}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _run(*command, cwd=None):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    if done.returncode:
        raise Unavailable(f"{command[0]} {command[-1]} failed: {done.stderr.strip()[-600:]}")
    return done.stdout


def _download(suite, architecture, packages, dependencies):
    state = CACHE / "apt" / f"{suite}-{architecture}"
    archives = state / "archives"
    shutil.rmtree(archives, ignore_errors=True)
    for folder in (state / "lists/partial", archives / "partial"):
        folder.mkdir(parents=True, exist_ok=True)
    (state / "status").write_text("")
    (state / "sources.list").write_text(f"deb [signed-by={KEYRING}] {mirror()} {suite} main\n")
    settings = {
        "Dir::State": state,
        "Dir::State::status": state / "status",
        "Dir::Cache": state,
        "Dir::Cache::archives": archives,
        "Dir::Etc::sourcelist": state / "sources.list",
        "Dir::Etc::sourceparts": "-",
        "APT::Architecture": architecture,
        "APT::Architectures::": architecture,
        "Acquire::Languages": "none",
        "Acquire::GzipIndexes": "true",
        "Debug::NoLocking": "true",
    }
    apt = ["apt-get", "--quiet", "--yes", *(f"--option={name}={value}" for name, value in settings.items())]
    _run(*apt, "--error-on=any", "update")
    if dependencies:
        _run(*apt, "install", "--download-only", "--no-install-recommends", *packages)
    else:
        _run(*apt, "download", *packages, cwd=archives)
    return sorted(archives.glob("*.deb"))


def _unpack(archives, folder):
    partial = folder.with_name(f"{folder.name}.partial")
    shutil.rmtree(partial, ignore_errors=True)
    partial.mkdir()
    for archive in archives:
        _run("dpkg-deb", "--extract", archive, partial)
    (partial / "PACKAGES").write_text("".join(f"{archive.stem}\n" for archive in archives))
    for archive in archives:
        archive.unlink()
    for name in ("bin", "lib", "lib64"):  # from trixie on, base-files brings these links
        if not (partial / name).exists() and (partial / "usr" / name).exists():
            (partial / name).symlink_to(f"usr/{name}")
    _keep_links_inside(partial)
    partial.rename(folder)


def _keep_links_inside(folder):
    """An absolute link would lead to this machine's own libc."""
    for parent, folders, files in os.walk(folder):
        for link in (Path(parent, name) for name in folders + files):
            if link.is_symlink() and (target := os.readlink(link)).startswith("/"):
                link.unlink()
                link.symlink_to(os.path.relpath(folder / target[1:], parent))
