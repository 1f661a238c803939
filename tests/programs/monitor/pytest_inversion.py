"""A suite with a thread that ticks, and a test that deadlocks."""

import threading
import time

accounts, journal, both = threading.Lock(), threading.Lock(), threading.Barrier(2)


def tick():
    while True:
        time.sleep(0.05)


def audit():
    with journal:
        both.wait()
        with accounts:
            pass


def test_transfer():
    for job in (tick, audit):
        threading.Thread(target=job, daemon=True).start()
    with accounts:
        both.wait()
        with journal:
            pass
