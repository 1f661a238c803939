# A module takes a lock as it is imported. The thread that has the lock imports the same module.
# EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["load", "configure"]}]}
import importlib
import os
import pathlib
import sys
import threading

from stage import serve, start


def register():
    staged.wait()
    with registry:  # WAIT load
        pass


def load():
    importlib.import_module("plugin")  # HOLD load


def configure():
    with registry:  # HOLD configure
        staged.wait()
        importlib.import_module("plugin")  # WAIT configure


pathlib.Path("plugin.py").write_text("import __main__\n__main__.register()\n")
sys.path.append(os.getcwd())
registry, staged = threading.Lock(), threading.Barrier(3)
start(load, configure)
staged.wait()
serve()
