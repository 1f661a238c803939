"""Write a plan down as a C or C++ program, choosing an idiom for each use of a lock and a home for each lock."""

from __future__ import annotations

import itertools
import json
import random
import re
from string import Template
from textwrap import dedent, indent

from tests.generators.holders.idioms import DROPPED, ENDINGS, IDIOMS, Idiom
from tests.generators.holders.plan import Actor, Lock, Plan, Routine, Use

OPERATIONS = {  # (C++, rwlock, mode): LOCK, TRYLOCK (true when it got the lock), UNLOCK
    (False, False, "write"): ("pthread_mutex_lock(&@)", "!pthread_mutex_trylock(&@)", "pthread_mutex_unlock(&@)"),
    (False, True, "read"): ("pthread_rwlock_rdlock(&@)", "!pthread_rwlock_tryrdlock(&@)", "pthread_rwlock_unlock(&@)"),
    (False, True, "write"): ("pthread_rwlock_wrlock(&@)", "!pthread_rwlock_trywrlock(&@)", "pthread_rwlock_unlock(&@)"),
    (True, False, "write"): ("@.lock()", "@.try_lock()", "@.unlock()"),
    (True, True, "read"): ("@.lock_shared()", "@.try_lock_shared()", "@.unlock_shared()"),
    (True, True, "write"): ("@.lock()", "@.try_lock()", "@.unlock()"),
}

HEAD = """\
// Idioms: $idioms
// EXPECT: $expect
#include "stage.h"
#include <dlfcn.h>
#include <poll.h>
$language
#define INLINE static inline __attribute__((always_inline))

struct table { volatile long uses; int closed; long rows[$padding]; $rwlock lock; };
struct queue { $mutex lock; volatile long uses; int closed; };
struct job {
    struct table *table;
    int threaded, opts_in, depth;
    void (*ending)(struct job *);
    volatile long steps, stop;
    pthread_mutex_t mutex;
    pthread_cond_t wake;
};
"""
C = "#define EXPORT"
CXX = '#include <mutex>\n#include <shared_mutex>\n#define EXPORT extern "C"'


def type_of(lock: Lock | None) -> str:
    return "table" if lock is None or lock.is_rwlock else "queue"


def block(head: str, statements: str) -> str:
    return f"{head}{{\n{indent(statements, '    ')}\n}}"


class Program:
    def __init__(self, plan: Plan, rng: random.Random, is_cxx: bool, libraries: bool) -> None:
        self.plan, self.rng, self.is_cxx = plan, rng, is_cxx
        self.barred = {"c" if is_cxx else "c++"} | (set() if libraries else {"library"})
        self.wanted = {actor.wants.lock for actor in plan.actors if actor.wants}
        self.numbers = itertools.count(1)
        self.idioms: set[str] = set()
        self.definitions: list[str] = []  # callees first
        self.library: list[str] = []
        self.setup: list[str] = []
        self.pointers = {lock: self.place(lock) for lock in plan.locks}

    def place(self, lock: Lock) -> str:
        """Give the lock's object a home, and return the expression for its address."""
        kind, name = f"struct {type_of(lock)}", f"{type_of(lock)}{lock.number}"
        home = self.rng.choice(["global", "array", "heap", "heap"])
        if home == "global":
            self.definitions.append(f"static {kind} {name};")
            return f"&{name}"
        if home == "array":
            self.definitions.append(f"static {kind} {name}[4];")
            return self.rng.choice([f"&{name}[{self.rng.randrange(4)}]", f"&{name}[job->threaded + 1]"])
        self.definitions.append(f"static {kind} *{name};")
        self.setup.append(f"{name} = new {kind}();" if self.is_cxx else f"{name} = calloc(1, sizeof *{name});")
        return name

    def function(self, statements: str, qualifiers: str | None = None) -> str:
        number = next(self.numbers)
        qualifiers = qualifiers or self.rng.choice(["static", "NOINLINE static", "NOINLINE"])
        head = f"{qualifiers} void step{number}(struct job *job) "
        self.definitions.append(block(head, f"{statements}\njob->steps += {number};"))
        return f"step{number}"

    def choose(self, use: Use, is_wait: bool = False) -> Idiom:
        barred = set(self.barred)
        if use.mode != "read":
            barred.add("read")
        if is_wait:
            barred.add("no-wait")
        if is_wait or use.timing != "held":
            barred.add("no-unlock")
        needed = {"flag"} if use.timing == "optional" else set()
        traits = {idiom: set(idiom.traits.split()) for idiom in IDIOMS}
        return self.rng.choice([idiom for idiom in IDIOMS if needed <= traits[idiom] and not barred & traits[idiom]])

    def expand(self, idiom: Idiom, use: Use, body: str, mark: str = "") -> str:
        """The statements that run the body under the lock. Their helpers are added to the program."""
        self.idioms.add(idiom.name)
        is_rwlock = type_of(use.lock) == "table"
        mutex = "std::shared_mutex" if is_rwlock else "std::mutex"
        inner = self.function(body) if "$inner" in idiom.code + idiom.helpers or self.rng.random() < 0.5 else None
        values = {
            "n": next(self.numbers),
            "T": f"struct {type_of(use.lock)}",
            "Guard": f"std::{'shared' if use.mode == 'read' else 'unique'}_lock<{mutex}>",
            "object": self.pointers[use.lock] if use.lock else "job->table",
            "flag": "job->opts_in" if use.timing == "optional" else "job->threaded",
            "inner": inner,
            "mark": mark,
        }
        operations = dict(zip(("LOCK", "TRYLOCK", "UNLOCK"), OPERATIONS[self.is_cxx, is_rwlock, use.mode]))
        body = f"{inner}(job);" if inner else block("", body)

        def fill(template: str) -> str:
            text = re.sub(
                r"\b(LOCK|TRYLOCK|UNLOCK)\((.*?)\)",
                lambda call: operations[call[1]].replace("@", f"({call[2]})->lock"),
                Template(dedent(template).strip()).safe_substitute(values),
            )
            return re.sub(r"( *)\$body", lambda line: indent(body, line[1]), text)

        self.definitions.append(fill(idiom.helpers))
        self.library.append(fill(idiom.library))
        return block("", fill(idiom.code))

    def ending(self, actor: Actor) -> str:
        if actor.wants:
            idiom = self.choose(actor.wants, is_wait=True)
            return "meet();\n" + self.expand(idiom, actor.wants, "job->steps++;", f" // WAIT {actor.name}")
        name = self.rng.choice(list(ENDINGS))
        self.idioms.add(name)
        return f"meet();\n{ENDINGS[name]}"

    def surround(self, body: str, use: Use, actors: list[Actor]) -> str:
        if use.timing == "dropped":
            return self.expand(DROPPED, use, body)
        if use.timing in ("earlier", "later"):
            visit = self.expand(self.choose(use), use, "job->steps++;")
            return f"{visit}\n{body}" if use.timing == "earlier" else f"{body}\n{visit}"
        holders = [actor.name for actor in actors if actor.holds(use) in self.wanted]
        return self.expand(self.choose(use), use, body, f" // HOLD {' '.join(holders)}" if holders else "")

    def starts(self, routine: Routine) -> list[str]:
        """Add the routine's code, and return the statements that start each of its threads."""
        is_shared = len(routine.actors) > 1
        body = "job->ending(job);" if is_shared else self.ending(routine.actors[0])
        for use in reversed(routine.uses):
            body = self.surround(body, use, routine.actors)
        entry = self.function(body)
        self.definitions.append(f"static void run_{entry}(void *job) {{ {entry}((struct job *)job); }}")
        starts = []
        for actor in routine.actors:
            lines = [
                "job = (struct job *)calloc(1, sizeof *job);",
                f"job->threaded = argc > 0, job->opts_in = {actor.opts_in:d}, job->depth = {self.rng.randint(2, 3)};",
            ]
            if is_shared:
                ending = self.function(self.ending(actor), "static")
                lines.append(f"job->table = {self.pointers[actor.job_lock]}, job->ending = {ending};")
            starts.append("\n".join([*lines, f'start("{actor.name}", run_{entry}, job);']))
        return starts

    def text(self) -> str:
        starts = [start for routine in self.plan.routines for start in self.starts(routine)]
        self.rng.shuffle(starts)
        library = "\n\n".join(filter(None, self.library))
        if library:
            self.setup.append("library = dlopen(argv[1], RTLD_LAZY);")
        opening = ["struct job *job;", "stage(argc, argv);", "if (pipe(quiet_pipe)) return 1;"]
        main = block("int main(int argc, char **argv) ", "\n".join([*opening, *self.setup, *starts, "return ready();"]))
        code = "\n\n".join(["static void *library;\nstatic int quiet_pipe[2];", *filter(None, self.definitions), main])
        head = Template(HEAD).substitute(
            idioms=", ".join(sorted(self.idioms)),
            expect=json.dumps(self.plan.expectation()),
            language=CXX if self.is_cxx else C,
            padding=self.rng.randint(1, 9),
            rwlock="std::shared_mutex" if self.is_cxx else "pthread_rwlock_t",
            mutex="std::mutex" if self.is_cxx else "pthread_mutex_t",
        )
        return f"{head}\n#ifdef PLUGIN\n{library}\n#else\n{code}\n#endif\n" if library else f"{head}\n{code}\n"
