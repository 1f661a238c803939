# An import hook takes a lock, under the global import lock. The thread that has that lock imports something.
# EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["load", "configure"]}]}
import sys
import threading

from stage import serve, start


class Finder:
    def find_spec(self, name, path, target=None):
        staged.wait()
        with registry:  # WAIT load
            return


def load():
    __import__("colorsys")  # HOLD load


def configure():
    with registry:  # HOLD configure
        staged.wait()
        __import__("quopri")  # WAIT configure


registry, staged = threading.Lock(), threading.Barrier(3)
sys.meta_path.insert(0, Finder())
start(load, configure)
staged.wait()
serve()
