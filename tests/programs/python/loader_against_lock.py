# A library's constructor takes a Lock. The thread that has it loads another library.
# EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["load", "configure"]}]}
import ctypes
import os
import sys
import threading
import time


def register():
    staged.wait()
    with registry:  # WAIT load
        pass


def load():
    libc.dlopen(sys.argv[1].encode(), os.RTLD_NOW)


def configure():
    with registry:  # HOLD configure
        staged.wait()
        libc.dlopen(b"libresolv.so.2", os.RTLD_NOW)  # WAIT configure


libc, registry, staged = ctypes.CDLL(None), threading.Lock(), threading.Barrier(3)
libc.dlopen.restype = ctypes.c_void_p
for work in (load, configure):
    threading.Thread(target=work, name=work.__name__).start()
staged.wait()
print("READY", os.getpid(), flush=True)
time.sleep(3600)
