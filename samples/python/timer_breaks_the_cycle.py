# Healthy: two locks in opposite orders, but a timer is going to release one of them.
# EXPECT: {"verdict": "suspected", "cycles": []}
import threading

from stage import serve, start


def left():
    with first:  # HOLD left
        staged.wait()
        with second:  # WAIT left
            pass


def right():
    with second:  # HOLD right
        staged.wait()
        with first:  # WAIT right
            pass


first, second, staged = threading.Lock(), threading.Lock(), threading.Barrier(3)
threading.Timer(3600, first.release).start()
start(left, right)
staged.wait()
serve()
