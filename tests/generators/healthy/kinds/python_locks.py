"""Near misses with Python's locks, pools and children."""

# NEAR: relock
# VARY SCENE: "as_signal" | "slow_holder" | "times_out" | "slow_worker" | "drained_later" | "timer_releases"
# VARY MAKE: "Lock" | "RLock" | "Semaphore"
# WEIGHT: 1.5
# ruff: noqa: F821

import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

SECONDS = int(sys.argv[1]) / 1000
first, second = getattr(threading, MAKE)(), getattr(threading, MAKE)()
meeting = threading.Barrier(3)


def ready():
    print("READY", os.getpid(), flush=True)


def start(*bodies):
    for body in bodies:
        threading.Thread(target=body).start()


def later(action):
    end = time.monotonic() + SECONDS
    while time.monotonic() < end:
        time.sleep(0.05)
    action()


def forwards():
    with first:
        meeting.wait()
        with second:
            pass


def as_signal():
    done = threading.Lock()
    done.acquire()
    start(lambda: later(done.release))
    ready()
    done.acquire()


def timer_releases():
    done = threading.Lock()
    done.acquire()
    threading.Timer(SECONDS, done.release).start()
    ready()
    with done:
        pass


def against_forwards(wait):
    def backwards():
        with second:
            meeting.wait()
            wait()

    start(forwards, backwards)
    meeting.wait()
    ready()


def slow_holder():
    against_forwards(lambda: time.sleep(SECONDS))


def times_out():
    against_forwards(lambda: first.acquire(timeout=SECONDS))


def slow_worker():
    with ThreadPoolExecutor(2) as pool:
        pool.submit(time.sleep, SECONDS)
        outer = pool.submit(lambda: pool.submit(int).result())
        ready()
        outer.result()


def drained_later():
    child = subprocess.Popen(["head", "-c", "300000", "/dev/zero"], stdout=subprocess.PIPE)
    start(lambda: later(child.stdout.read))
    ready()
    child.wait()


globals()[SCENE]()
