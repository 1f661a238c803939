# Two processes take two multiprocessing locks in opposite orders.
# EXPECT: {"verdict": "deadlock", "cycles": [{"class": "wait", "threads": ["left", "right"]}]}
import multiprocessing
import threading

from stage import ready, start, tick


def left():
    with first:  # HOLD left
        staged.wait()
        with second:  # WAIT left
            pass


def right():
    second.acquire()  # HOLD right
    staged.wait()
    with first:  # WAIT right
        second.release()


def child():
    threading.current_thread().name = "child"
    start(right)
    tick()


context = multiprocessing.get_context("fork")
first, second, staged = context.Lock(), context.RLock(), context.Barrier(3)
other = context.Process(target=child)
other.start()
start(left)
staged.wait()
ready(other.pid)
tick()
