"""Installed as a user would, outside the checkout. These tests download the dependencies."""

import json
import os
import shutil
import sys
from pathlib import Path

import pytest

from tests.harness import ROOT, SAMPLES, find_gdb, gdb, hanging, needs, run

CTYPES = ROOT / "tests/programs/ctypes_inversion.py"
CLEAN = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "VIRTUAL_ENV", "GDBDL_SITE")}


def succeed(*argv, **options):
    done = run(argv, **{"timeout": 600, "env": CLEAN, **options})
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def copy_of_project(folder):
    shutil.copytree(ROOT / "gdbdl", folder / "gdbdl", ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    for name in ("pyproject.toml", "setup.py", "MANIFEST.in", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    return folder


def wheel(folder):
    """By way of a source archive, which must have all that the build needs."""
    succeed(sys.executable, "-m", "build", "--outdir", folder, copy_of_project(folder))
    return next(folder.glob("*.whl"))


def git_url(folder):
    git = [needs("git", "git"), "-C", copy_of_project(folder), "-c", "user.name=test", "-c", "user.email=test@invalid"]
    for command in (["init"], ["add", "."], ["commit", "--message=Test"]):
        succeed(*git, *command)
    return f"git+file://{folder}"


def install(folder, *arguments, **variables):
    succeed(sys.executable, "-m", "venv", "--without-pip", folder)
    pip = [sys.executable, "-m", "pip", "--python", folder / "bin/python"]
    succeed(*pip, "install", "--no-compile", *arguments, env={**CLEAN, **variables})
    return folder / "bin/gdbdl"


@pytest.mark.parametrize("package", [wheel, git_url])
def test_it_finds_a_deadlock_in_the_distributions_python(package, tmp_path):
    command = install(tmp_path / "environment", package(tmp_path / "project"))
    shutil.rmtree(tmp_path / "project")
    with hanging(CTYPES) as hang:
        done = run([command, "attach", hang.pid, "--json", "--gdb", find_gdb()], cwd=tmp_path, env=CLEAN)
        (cycle,) = json.loads(done.stdout)["cycles"]
        assert (done.returncode, cycle["class"]) == (1, "mutex")
        assert set(cycle["threads"]) == set(map(int, os.listdir(f"/proc/{hang.pid}/task"))) - {hang.pid}
    extension = succeed(command, "gdbinit").strip()
    assert Path(extension).is_relative_to(tmp_path)
    with hanging(SAMPLES / "table3/bug05_rwlock_upgrade.c") as hang:
        done = gdb("-p", hang.pid, "-x", extension, "-ex", "dl-analyze", extension=False, cwd=tmp_path, env=CLEAN)
        assert "run forward, it releases the lock" in done.stdout, done.stderr
        assert run([command, "run", "--core-kind=none", "--", hang.program], env=CLEAN).returncode == 1


def test_with_no_compiler_and_no_dependencies_the_rest_works_and_says_what_is_missing(tmp_path):
    command = install(tmp_path / "environment", "--no-deps", copy_of_project(tmp_path / "project"), CC="/nonexistent")

    def attach(hang):
        done = run([command, "attach", hang.pid, "--gdb", find_gdb()], env=CLEAN)
        return done.returncode, " ".join(done.stdout.split())

    refused = run([command, "run", "--", "true"], env=CLEAN)
    assert (refused.returncode, "no working C compiler" in refused.stderr) == (2, True)
    with hanging(SAMPLES / "bank.c") as hang:
        status, text = attach(hang)
        assert (status, "post() at bank.c:15" in text, "Capstone is missing" in text) == (1, True, True)
    with hanging(SAMPLES / "table3/bug05_rwlock_upgrade.c") as hang:
        assert attach(hang)[0] == 3
        install(tmp_path / "environment", "capstone<6")
        status, text = attach(hang)
        assert (status, "Unicorn is missing" in text) == (1, True)
