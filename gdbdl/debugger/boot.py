"""`source` this file in GDB to get the dl- commands. `gdbdl gdbinit` prints its path.

GDB's Python is not the one that gdbdl was installed for, and other extensions share it. So gdbdl is loaded by path,
and nothing else in its environment becomes visible. GDB runs this file in the namespace that all scripts share, so it
leaves no name behind. It must parse on any Python 3.
"""


def _gdbdl_boot(this_file: str) -> None:
    import glob
    import importlib.machinery
    import importlib.util
    import os
    import sys

    if sys.version_info[:2] < (3, 9):  # noqa: UP036 (this is the check)
        sys.stderr.write("gdbdl needs a GDB with Python 3.9 or later. `pip install 'gdbdl[gdb]'` brings one.\n")
        return
    package = os.path.dirname(os.path.dirname(os.path.abspath(this_file)))
    root = os.path.dirname(package)
    if "gdbdl" not in sys.modules:
        spec = importlib.machinery.PathFinder.find_spec("gdbdl", [root])
        assert spec and spec.loader
        sys.modules["gdbdl"] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules["gdbdl"])
    loaded = sys.modules["gdbdl"].__path__[0]
    if os.path.realpath(loaded) != os.path.realpath(package):
        sys.stderr.write("gdbdl is already loaded from " + loaded + ". Start a new GDB to use another copy.\n")
        return

    environments = [os.path.join(root, ".venv"), os.environ.get("VIRTUAL_ENV", "")]
    patterns = [os.path.join(glob.escape(each), "lib", "python3*", "site-packages") for each in environments if each]
    named = [folder for folder in os.environ.get("GDBDL_SITE", "").split(os.pathsep) if folder]
    dependencies = importlib.import_module("gdbdl.dependencies")
    dependencies.look_in([root, *named, *(folder for pattern in patterns for folder in glob.glob(pattern))])
    if "GDBDL_CHANNEL" in os.environ:
        with dependencies.own_copies():
            importlib.import_module("gdbdl.debugger.server").serve()
    else:
        importlib.import_module("gdbdl.debugger.commands").register()


_gdbdl_boot(_gdbdl_boot.__code__.co_filename)
del _gdbdl_boot
