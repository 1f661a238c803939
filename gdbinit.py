"""`source gdbinit.py` in GDB adds dl-analyze, dl-locks, dl-why and dl-graph, straight from this checkout."""

import os
import runpy

runpy.run_path(os.path.join(os.path.dirname(os.path.abspath(__file__)), "gdbdl", "debugger", "boot.py"))
