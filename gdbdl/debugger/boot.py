"""`source` this file in GDB to get the dl- commands. `gdbdl gdbinit` prints its path.

GDB's Python is not the one that gdbdl was installed for. So gdbdl and its few dependencies are found by path, when they
are first imported, and nothing else in that environment becomes visible. This file must parse on any Python 3.
"""

import glob
import importlib.machinery
import os
import sys

_NAMED = ("gdbdl", "capstone", "graphviz", "pygments", "unicorn")


class _GdbdlFinder:
    def __init__(self, folders: "list[str]") -> None:
        self.folders = folders

    def find_spec(
        self, name: str, path: object = None, target: object = None
    ) -> "importlib.machinery.ModuleSpec | None":
        spec = importlib.machinery.PathFinder.find_spec(name, self.folders) if name in _NAMED else None
        return spec if spec and spec.loader else None


def _gdbdl_install(this_file: str) -> None:
    root = os.path.dirname(os.path.dirname(os.path.dirname(os.path.abspath(this_file))))
    environments = [os.path.join(root, ".venv"), os.environ.get("VIRTUAL_ENV", "")]
    patterns = [os.path.join(glob.escape(each), "lib", "python3*", "site-packages") for each in environments if each]
    named = [folder for folder in os.environ.get("GDBDL_SITE", "").split(os.pathsep) if folder]
    folders = [root, *named, *(folder for pattern in patterns for folder in glob.glob(pattern))]
    sys.meta_path.insert(0, _GdbdlFinder(folders))


if sys.version_info[:2] < (3, 9):  # noqa: UP036 (this is the check)
    sys.stderr.write("gdbdl needs a GDB with Python 3.9 or later. `pip install 'gdbdl[gdb]'` brings one.\n")
else:
    _gdbdl_install(_gdbdl_install.__code__.co_filename)
    if "GDBDL_CHANNEL" in os.environ:
        importlib.import_module("gdbdl.debugger.server").serve()
    else:
        importlib.import_module("gdbdl.debugger.commands").register()
