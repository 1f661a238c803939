"""The ways in which generated Python programs keep, take and only seem to take their locks.

In a template, $lock is an expression for the lock, $id a name that is unique to this use, and BODY what runs meanwhile.
MARK becomes the marker of the line that takes the lock. What comes before a line of dashes goes at module level.
"""

KINDS = {  # how often each is chosen
    "threading.Lock()": 6,
    "threading.RLock()": 2,
    "threading.Condition(threading.Lock())": 1,
    "threading.Condition()": 1,
    "threading.BoundedSemaphore(1)": 1,
}

# A definition, and the expression that leads to the lock.
HOMES = [
    ("$id = $kind", "$id"),
    ("class Box$id:\n    def __init__(self):\n        self.size, self.lock = 0, $kind\n$id = Box$id()", "$id.lock"),
    ("class Box$id:\n    __slots__ = ('size', 'lock')\n$id = Box$id()\n$id.lock = $kind", "$id.lock"),
    ("class Box$id:\n    lock = $kind\n$id = Box$id()", "$id.lock"),
    ("class Box$id:\n    pass\n$id = Box$id()\n$id.lock = $kind\nvars($id)", "$id.lock"),
    (
        "class Box$id:\n    def __init__(self):\n        self._lock = $kind\n"
        "    @property\n    def lock(self):\n        return self._lock\n$id = Box$id()",
        "$id.lock",
    ),
    ("$id = [threading.Lock(), $kind, threading.Lock()]", "$id[1]"),
    ("$id = {'other': threading.Lock(), 'main': $kind}", "$id['main']"),
    ("$id = types.SimpleNamespace(inner=types.SimpleNamespace(lock=$kind))", "$id.inner.lock"),
    ("$id = types.SimpleNamespace(lock=$kind)", "getattr($id, 'lock')"),
    ("table$id = {7: $kind}\ndef $id(key):\n    return table$id.get(key)", "$id(7)"),
    ("shards$id = [threading.Lock(), $kind]\ndef $id(key):\n    return shards$id[len(key) % 2]", "$id('abc')"),
]
# Only running the C function would tell which of them this is.
OPAQUE_HOME = ("$id = [$kind, threading.Lock()]", "$id[zlib.crc32(b'abc') % 2]")

TAKES = {
    "with": "with $lock:  MARK\n    BODY",
    "with two": "with threading.Lock(), $lock:  MARK\n    BODY",
    "with a local": "$id = $lock\nwith $id:  MARK\n    BODY",
    "try": "$lock.acquire()  MARK\ntry:\n    BODY\nfinally:\n    $lock.release()",
    "bare": "$lock.acquire()  MARK\nBODY\n$lock.release()",
    "bound methods": "take$id, give$id = $lock.acquire, $lock.release\ntake$id()  MARK\nBODY\ngive$id()",
    "helpers": """
def open$id(lock):
    lock.acquire()  MARK
def close$id(lock):
    lock.release()
---
open$id($lock)
try:
    BODY
finally:
    close$id($lock)""",
    "methods": """
class Session$id:
    def __init__(self, lock):
        self.lock, self.depth = lock, 0
    def _enter(self):
        self.lock.acquire()  MARK
        self.depth += 1
    def begin(self, note=None):
        if note is not None:
            print(note)
        self._enter()
        return self
    def commit(self):
        self.depth -= 1
        self.lock.release()
---
$id = Session$id($lock)
$id.begin()
BODY
$id.commit()""",
    "inherited": """
class Base$id:
    def begin(self):
        $lock.acquire()  MARK
    def end(self):
        $lock.release()
class Derived$id(Base$id):
    def begin(self):
        super().begin()
        self.started = True
$id = Derived$id()
---
$id.begin()
BODY
$id.end()""",
    "constructor": """
class Transaction$id:
    def __init__(self, lock):
        self.lock = lock
        lock.acquire()  MARK
    def close(self):
        self.lock.release()
---
$id = Transaction$id($lock)
BODY
$id.close()""",
    "decorator": """
def synchronized$id(lock):
    def decorate(function):
        @functools.wraps(function)
        def wrapper(*args, **kwargs):
            with lock:  MARK
                return function(*args, **kwargs)
        return wrapper
    return decorate
---
@synchronized$id($lock)
def $id():
    BODY
$id()""",
    "manager class": """
class Guard$id:
    def __init__(self, lock):
        self.lock = lock
    def __enter__(self):
        self.lock.acquire()  MARK
        return self
    def __exit__(self, *error):
        self.lock.release()
---
with Guard$id($lock):
    BODY""",
    "manager function": """
@contextlib.contextmanager
def locked$id(lock):
    with lock:  MARK
        yield lock
---
with locked$id($lock):
    BODY""",
    "manager function with acquire": """
@contextlib.contextmanager
def locked$id():
    $lock.acquire()  MARK
    try:
        yield
    finally:
        $lock.release()
---
with locked$id():
    BODY""",
    "exit stack": "with contextlib.ExitStack() as $id:\n    $id.enter_context($lock)  MARK\n    BODY",
    "exit stack in a loop": """
with contextlib.ExitStack() as $id:
    for each$id in sorted([$lock, threading.Lock()], key=id):
        $id.enter_context(each$id)  MARK
    BODY""",
    "exit stack of managers": """
@contextlib.contextmanager
def locked$id(lock):
    with lock:  MARK
        yield
---
with contextlib.ExitStack() as $id:
    $id.enter_context(locked$id($lock))
    BODY""",
    "exit stack callback": """
with contextlib.ExitStack() as $id:
    $lock.acquire()  MARK
    $id.callback($lock.release)
    BODY""",
    "generator in a loop": """
def rows$id():
    with $lock:  MARK
        yield from range(3)
---
for row$id in rows$id():
    BODY""",
    "generator in a local": """
def rows$id(lock):
    lock.acquire()  MARK
    try:
        yield 1
        yield 2
    finally:
        lock.release()
---
$id = rows$id($lock)
next($id)
BODY
$id.close()""",
    "loop": """
$id = [threading.Lock(), $lock]
for each$id in $id:
    each$id.acquire()  MARK
BODY
for each$id in reversed($id):
    each$id.release()""",
    "sorted pair": """
first$id, second$id = sorted((threading.Lock(), $lock), key=lambda each: each is not $lock)
first$id.acquire()  MARK
BODY
first$id.release()""",
    "chosen by a branch": """
if os.getpid():
    $id = $lock
else:
    $id = threading.Lock()
$id.acquire()  MARK
BODY
$id.release()""",
    "since replaced": """
slot$id = types.SimpleNamespace()
---
slot$id.current = $lock
$id = slot$id.current
slot$id.current = threading.Lock()
$id.acquire()  MARK
BODY
$id.release()""",
    "values of a dict": """
$id = {'own': threading.Lock(), 'shared': $lock}
for each$id in $id.values():
    each$id.acquire()  MARK
BODY
for each$id in $id.values():
    each$id.release()""",
    "endless loop": "$lock.acquire()  MARK\ntry:\n    while True:\n        BODY\nfinally:\n    $lock.release()",
    "in a handler": "try:\n    int('x')\nexcept ValueError:\n    with $lock:  MARK\n        BODY",
    "under a flag": """
$id = len(sys.argv) > 0
if $id:
    $lock.acquire()  MARK
BODY
if $id:
    $lock.release()""",
    "second time": "with $lock:\n    pass\n$lock.acquire()  MARK\nBODY\n$lock.release()",
}
# These can hold a lock, but not wait for one: they would time out, or wait on a line without the marker.
ONLY_HOLDS = {
    "timeout": "if $lock.acquire(timeout=600):  MARK\n    try:\n        BODY\n    finally:\n        $lock.release()",
    "result kept": "$id = $lock.acquire(True, 600)  MARK\nBODY\nif $id:\n    $lock.release()",
    "retry": "while not $lock.acquire(False):  MARK\n    time.sleep(0.001)\nBODY\n$lock.release()",
    "second time": TAKES.pop("second time"),
}
TIMED_WAIT = "if $lock.acquire(timeout=3600):  MARK\n    BODY\n    $lock.release()"

# The lock was held before BODY, or will be after it, but is not held during it.
DECOYS = {
    "earlier": "with $lock:\n    pass\nBODY",
    "earlier by hand": "$lock.acquire()\n$lock.release()\nBODY",
    "later": "BODY\n$lock.acquire()\ntry:\n    pass\nfinally:\n    $lock.release()",
    "released by a helper": "def done$id():\n    $lock.release()\n---\n$lock.acquire()\ndone$id()\nBODY",
    "window": "with $lock:\n    $lock.release()\n    try:\n        BODY\n    finally:\n        $lock.acquire()",
    "window by a manager": """
@contextlib.contextmanager
def unlocked$id(lock):
    lock.release()
    try:
        yield
    finally:
        lock.acquire()
---
with $lock:
    with unlocked$id($lock):
        BODY""",
    "flag is off": "$id = len(sys.argv) > 99\nif $id:\n    $lock.acquire()\nBODY\nif $id:\n    $lock.release()",
    "closed stack": "with contextlib.ExitStack() as $id:\n    $id.enter_context($lock)\nBODY",
    "finished generator": "def rows$id():\n    with $lock:\n        yield 1\n---\n$id = rows$id()\nlist($id)\nBODY",
    "unstarted generator": "def rows$id():\n    with $lock:\n        yield 1\n---\n$id = rows$id()\nBODY\nlist($id)",
    "left by an exception": "try:\n    with $lock:\n        int('x')\nexcept ValueError:\n    BODY",
    "variable reused": "$id = $lock\nwith $id:\n    pass\n$id = threading.Lock()\nwith $id:\n    BODY",
    "variable changed": "$id = threading.Lock()\nwith $id:\n    $id = $lock\n    BODY",
}
# Once another thread has the lock.
FAILED_TRIES = {
    "result kept": "$id = $lock.acquire(blocking=False)\nBODY\nif $id:\n    $lock.release()",
    "else": "if $lock.acquire(False):\n    $lock.release()\nelse:\n    BODY",
}
