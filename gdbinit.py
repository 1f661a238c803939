"""`source gdbinit.py` in GDB adds the dl- commands, straight from this checkout."""

import os
import runpy

runpy.run_path(os.path.join(os.path.dirname(os.path.abspath(__file__)), "gdbdl", "debugger", "boot.py"))
