# Two semaphores of one, in opposite orders. Nothing records how many holds a plain Semaphore allows.
# EXPECT: {"verdict": "suspected", "cycles": [], "pattern": "order-inversion"}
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


first, second, staged = threading.Semaphore(), threading.Semaphore(), threading.Barrier(3)
start(left, right)
staged.wait()
serve()
