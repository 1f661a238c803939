# Healthy: the main thread sleeps on an event that nothing can set, until Ctrl-C.
# EXPECT: {"verdict": "clear", "cycles": []}
import threading

from stage import ready

ready()
threading.Event().wait()  # WAIT MainThread
