"""gdbdl's dependencies for another Python or processor."""

import hashlib
import re
import sys

from tests.harness import ROOT, run
from tests.matrix import debian


def dependencies(python, processor="x86_64"):
    """A folder for PYTHONPATH. It is made once for each list of dependencies."""
    project = (ROOT / "pyproject.toml").read_text()
    listed = re.search(r"^dependencies = \[(.*?)^\]", project, re.DOTALL | re.MULTILINE)[1]
    folder = debian.CACHE / f"wheels-{python}-{processor}-{hashlib.sha256(listed.encode()).hexdigest()[:8]}"
    with debian.locked(folder.name):
        if not folder.exists():
            partial = folder.with_name(f"{folder.name}.partial")
            platforms = [f"--platform={tag}_{processor}" for tag in ("manylinux2014", "manylinux_2_28")]
            wanted = [f"--python-version={python}", *platforms, "--only-binary=:all:", *re.findall(r'"(.+)"', listed)]
            pip = [sys.executable, "-m", "pip", "install", "--quiet", "--upgrade", "--no-compile"]
            done = run([*pip, f"--target={partial}", *wanted], timeout=600)
            assert done.returncode == 0, done.stderr
            partial.rename(folder)
    return folder
