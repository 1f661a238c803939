"""The ways in which a generated program takes a lock, and the ways in which a thread ends without waiting for one.

In the templates, `$n` is a fresh number, `$T` the type of the object with the lock and `$object` a pointer to it.
`LOCK(p)`, `TRYLOCK(p)` and `UNLOCK(p)` act on the lock of the object p. `$body` runs with the lock held, and
`$inner` is the same as a function. `$mark` ends the line that a diagnosis should name.

Every function that locks also adds `$n` to a counter. That keeps the compiler from merging look-alikes, whose
lines could not be told apart, and from making a tail call where none is meant.
"""

from __future__ import annotations

from typing import NamedTuple


class Idiom(NamedTuple):
    name: str
    code: str
    helpers: str = ""
    library: str = ""
    # c, c++: only in that language. library: loads one. read: only for reading. flag: locks only if `$flag`.
    # no-wait: never sleeps untimed in the lock. no-unlock: the lock stays held.
    traits: str = ""


PLAIN = "take$n($object);\n$body\ngive$n($object);"
WRAPPERS = """
{0} void take$n($T *p) {{
    LOCK(p);$mark
    p->uses += $n;
}}
{0} void give$n($T *p) {{ UNLOCK(p); }}
"""

IDIOMS = [
    Idiom("direct", "LOCK($object);$mark\n$body\nUNLOCK($object);"),
    Idiom("inlined wrapper", PLAIN, WRAPPERS.format("INLINE")),
    Idiom("wrapper", PLAIN, WRAPPERS.format("NOINLINE static")),
    Idiom(
        "tail call",  # leaves no frame, so the caller's line is right too
        "take$n($object);$mark\n$body\ngive$n($object);",
        """
        NOINLINE void take$n($T *p) {
            p->uses += $n;
            LOCK(p);$mark
        }
        NOINLINE void give$n($T *p) { UNLOCK(p); }
        """,
    ),
    Idiom(
        "checked",
        "if (take$n($object) == 0) {\n    $body\n    UNLOCK($object);\n}",
        """
        NOINLINE static int take$n($T *p) {
            if (p->closed) return -$n;
            int error = LOCK(p);$mark
            if (error) fprintf(stderr, "lock $n: %s\\n", strerror(error));
            return error;
        }
        """,
        traits="c",
    ),
    Idiom(
        "helper that has returned",
        "$T *found$n = find$n(job);\n$body\nUNLOCK(found$n);",
        """
        NOINLINE static $T *find$n(struct job *job) {
            $T *p = $object;
            LOCK(p);$mark
            p->uses += $n;
            return p;
        }
        """,
    ),
    Idiom("flag", "if ($flag) LOCK($object);$mark\n$body\nif ($flag) UNLOCK($object);", traits="flag"),
    Idiom(
        "null unless locked",
        "$T *locked$n = $flag ? $object : NULL;\nif (locked$n) LOCK(locked$n);$mark\n$body\n"
        "if (locked$n) UNLOCK(locked$n);",
        traits="flag",
    ),
    Idiom(
        "heap cursor",
        "struct cursor$n *cursor$n = open$n($object, $flag);\n$body\nclose$n(cursor$n);",
        """
        struct cursor$n { long position; $T *over; bool locked; };
        NOINLINE static struct cursor$n *open$n($T *p, bool lock) {
            struct cursor$n *cursor = (struct cursor$n *)calloc(1, sizeof *cursor);
            if (lock) LOCK(p);$mark
            cursor->position = $n, cursor->over = p, cursor->locked = lock;
            return cursor;
        }
        NOINLINE static void close$n(struct cursor$n *cursor) {
            if (cursor->locked) UNLOCK(cursor->over);
            free(cursor);
        }
        """,
        traits="flag",
    ),
    Idiom("trylock loop", "while (!TRYLOCK($object)) sched_yield();$mark\n$body\nUNLOCK($object);", traits="no-wait"),
    Idiom(
        "function pointers",
        "ops$n.take($object);\n$body\nops$n.give($object);",
        WRAPPERS.format("static") + "struct ops$n { void (*take)($T *), (*give)($T *); } ops$n = {take$n, give$n};",
    ),
    Idiom(
        "callback",
        "with_lock$n($object, $inner, job);",
        """
        NOINLINE void with_lock$n($T *p, void (*visit)(struct job *), struct job *job) {
            LOCK(p);$mark
            visit(job);
            p->uses += $n;
            UNLOCK(p);
        }
        """,
    ),
    Idiom(
        "shared library",
        'void (*take$n)($T *) = (void (*)($T *))dlsym(library, "take$n");\n'
        'void (*give$n)($T *) = (void (*)($T *))dlsym(library, "give$n");\n' + PLAIN,
        library=WRAPPERS.format("EXPORT"),
        traits="library",
    ),
    Idiom(
        "recursive read",
        "descend$n(job, job->depth);",
        """
        static void descend$n(struct job *job, int depth) {
            LOCK($object);$mark
            if (depth > 1) descend$n(job, depth - 1);
            else $inner(job);
            job->steps += $n;
            UNLOCK($object);
        }
        """,
        traits="read no-wait",
    ),
    Idiom(
        "in a loop",
        "for (int round$n = 0; round$n < job->depth; round$n++) {\n    LOCK($object);$mark\n    $body\n"
        "    UNLOCK($object);\n}",
    ),
    Idiom(
        "cold section",
        "if (__builtin_expect(job->threaded, 0)) {\n    warn$n(job);\n    LOCK($object);$mark\n    $body\n"
        "    UNLOCK($object);\n}",
        "__attribute__((cold, noinline)) static void warn$n(struct job *job) { job->steps += $n; }",
    ),
    Idiom("never unlocks", "LOCK($object);$mark\n$body", traits="no-unlock"),
    Idiom(
        "cleanup attribute",
        "__attribute__((cleanup(give$n))) $T *guard$n = $object;\nLOCK(guard$n);$mark\n$body",
        "static void give$n($T **p) { UNLOCK(*p); }",
        traits="c",
    ),
    Idiom("guard", "$Guard guard$n(($object)->lock);$mark\n$body", traits="c++"),
    Idiom(
        "deferred guard",
        "$Guard guard$n(($object)->lock, std::defer_lock);\nif ($flag) guard$n.lock();$mark\n$body",
        traits="c++ flag",
    ),
    Idiom(
        "guard moved to the heap",
        "Pin$n *pin$n = pin_down$n($object);\n$body\ndelete pin$n;",
        """
        struct Pin$n { long id = $n; $Guard guard; virtual ~Pin$n() {} };
        NOINLINE static Pin$n *pin_down$n($T *p) {
            $Guard guard(p->lock);$mark
            auto *pin = new Pin$n;
            pin->guard = std::move(guard);
            return pin;
        }
        """,
        traits="c++",
    ),
    Idiom(
        "own guard class",
        "Scope$n scope$n($object);\n$body",
        """
        struct Scope$n {
            $T *p;
            explicit Scope$n($T *object) : p(object) {
                LOCK(p);$mark
                p->uses += $n;
            }
            ~Scope$n() { UNLOCK(p); }
        };
        """,
        traits="c++",
    ),
]

# The caller's lock is let go around the body, so an unlock lies ahead of a thread that holds nothing.
DROPPED = Idiom(
    "dropped meanwhile",
    "LOCK($object);\nunlocked$n(job);\nUNLOCK($object);",
    """
    static void unlocked$n(struct job *job) {
        UNLOCK($object);
        $inner(job);
        LOCK($object);
        job->steps += $n;
    }
    """,
)

ENDINGS = {
    "pause": "pause();",
    "sleep": "sleep(3600);",
    "read": "char buffer[64];\nif (read(quiet_pipe[0], buffer, sizeof buffer) < 0) job->steps = -1;",
    "poll": "struct pollfd input = {quiet_pipe[0], POLLIN};\nwhile (poll(&input, 1, -1) < 0 && errno == EINTR) {}",
    "semaphore": "sem_t reply;\nsem_init(&reply, 0, 0);\nwhile (sem_wait(&reply)) {}",
    "condition": "pthread_mutex_lock(&job->mutex);\nwhile (!job->stop) pthread_cond_wait(&job->wake, &job->mutex);\n"
    "pthread_mutex_unlock(&job->mutex);",
    "running": "while (!job->stop) job->steps = job->steps * 31 % 1000003 + 7;",
}
