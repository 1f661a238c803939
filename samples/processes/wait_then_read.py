# subprocess's classic: wait() with stdout=PIPE. Forms: ticking. Healthy: a thread reads, slowly.
# EXPECT: {"verdict": "deadlock", "cycles": [{"threads": ["MainThread", "head"]}], "pattern": "full-pipe"}
import os
import subprocess
import sys
import threading
import time


def drain():
    while os.read(child.stdout.fileno(), 1):
        has_read.set()
        time.sleep(3600)


def tick():
    while True:
        time.sleep(0.05)


child = subprocess.Popen(["head", "-c", "10000000", "/dev/zero"], stdout=subprocess.PIPE)
has_read = threading.Event()
if "healthy" in sys.argv:
    threading.Thread(target=drain).start()
    has_read.wait()
if "ticking" in sys.argv:
    threading.Thread(target=tick).start()
print("READY", os.getpid(), child.pid, flush=True)
child.wait()
