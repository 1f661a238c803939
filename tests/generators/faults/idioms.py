"""The ways in which generated programs keep a lock, and take it."""

from __future__ import annotations

from typing import NamedTuple

C_PRELUDE = """\
#define _GNU_SOURCE
#include <pthread.h>
#include <stdlib.h>
#define APART __attribute__((noinline))
static volatile int work, input;
int threaded;
static APART void take(pthread_mutex_t *lock) { pthread_mutex_lock(lock); work++; }
static APART void drop(pthread_mutex_t *lock) { work++; pthread_mutex_unlock(lock); }
static APART void take_read(pthread_rwlock_t *lock) { pthread_rwlock_rdlock(lock); work++; }
static APART void take_write(pthread_rwlock_t *lock) { pthread_rwlock_wrlock(lock); work++; }
static APART void drop_rw(pthread_rwlock_t *lock) { work++; pthread_rwlock_unlock(lock); }
static void must(int error) { if (error) abort(); }
static void clean(pthread_mutex_t **lock) { pthread_mutex_unlock(*lock); }
static void clean_rw(pthread_rwlock_t **lock) { pthread_rwlock_unlock(*lock); }
static APART void make_recursive(pthread_mutex_t *lock) {
    pthread_mutexattr_t kind;
    pthread_mutexattr_init(&kind);
    pthread_mutexattr_settype(&kind, PTHREAD_MUTEX_RECURSIVE);
    pthread_mutex_init(lock, &kind);
}
"""
CPP_PRELUDE = """\
#include <mutex>
#include <pthread.h>
#include <shared_mutex>
#define APART __attribute__((noinline))
static volatile int work, input;
int threaded;
struct Failure { int code; };
template <class Lock> static APART void take(Lock &lock) { lock.lock(); work = 1; }
template <class Lock> static APART void drop(Lock &lock) { work = 2; lock.unlock(); }
static APART void take_read(std::shared_mutex &lock) { lock.lock_shared(); work = 3; }
static APART void drop_read(std::shared_mutex &lock) { work = 4; lock.unlock_shared(); }
template <class Lock> struct Guard {
    Lock *lock;
    APART explicit Guard(Lock *given) : lock(given) { lock->lock(); }
    APART ~Guard() { lock->unlock(); }
};
static APART void validate(int value) { if (value < 0) throw Failure{value}; work = value; }
"""


class Lock(NamedTuple):
    name: str
    storage: str
    is_rwlock: bool
    is_recursive: bool
    is_cpp: bool

    @property
    def type(self) -> str:
        if self.is_cpp:
            return f"std::{'shared_' if self.is_rwlock else 'recursive_' if self.is_recursive else ''}mutex"
        return "pthread_rwlock_t" if self.is_rwlock else "pthread_mutex_t"

    @property
    def expression(self) -> str:
        """Wherever `app` is in scope."""
        ways = {
            "global": "{}_lock",
            "member": "the_{}.lock",
            "heap": "app->{}->lock",
            "nested heap": "app->{}->inner->mu",
        }
        return ways[self.storage].format(self.name)

    def declaration(self, padding: int) -> str:
        name, fields = self.name, f"long before[{padding}]; " * bool(padding)
        if self.storage == "global":
            return f"static {self.type} {name}_lock;"
        if self.storage == "nested heap":
            inner = f"struct {name}_core {{ {fields}{self.type} mu; int after; }};"
            return f"{inner}\nstruct {name}_type {{ int id; struct {name}_core *inner; }};"
        kind = f"struct {name}_type {{ {fields}{self.type} lock; int after; }};"
        return f"{kind}\nstatic struct {name}_type the_{name};" if self.storage == "member" else kind

    def creation(self) -> str:
        def new(target: str, kind: str) -> str:
            return f"{target} = new {kind}();" if self.is_cpp else f"{target} = calloc(1, sizeof(struct {kind}));"

        lines = [new(f"app->{self.name}", f"{self.name}_type")] if "heap" in self.storage else []
        lines += [new(f"app->{self.name}->inner", f"{self.name}_core")] if self.storage == "nested heap" else []
        if not self.is_cpp and self.is_recursive:
            lines.append(f"make_recursive(&{self.expression});")
        elif not self.is_cpp:
            lines.append(f"{self.type.removesuffix('_t')}_init(&{self.expression}, NULL);")
        return " ".join(lines)

    def own_functions(self) -> str:
        read = f"static APART void read_{self.name}(struct app *app) {{ {self.calls('direct', True)[0]} }}\n"
        take, drop = self.calls("direct", False)
        return (
            f"{read if self.is_rwlock else ''}static APART void lock_{self.name}(struct app *app) {{ {take} }}\n"
            f"static APART void unlock_{self.name}(struct app *app) {{ {drop} }}"
        )

    def calls(self, idiom: str, reads: bool) -> tuple[str, str]:
        """The statements that take and release it. A guard needs no second one."""
        if idiom == "flag":
            take, drop = self.calls("direct", reads)
            return f"if (threaded) {take}", f"if (threaded) {drop}"
        return self._cpp_calls(idiom, reads) if self.is_cpp else self._c_calls(idiom, reads)

    def attempt(self) -> str:
        if self.is_cpp:
            return f"{self.expression}.try_lock()"
        return f"pthread_{'rwlock_trywr' if self.is_rwlock else 'mutex_try'}lock(&{self.expression}) == 0"

    def _c_calls(self, idiom: str, reads: bool) -> tuple[str, str]:
        lock, family = f"&{self.expression}", "pthread_rwlock" if self.is_rwlock else "pthread_mutex"
        take = f"{family}_{('rd' if reads else 'wr') if self.is_rwlock else ''}lock({lock})"
        suffix = "_rw" if self.is_rwlock else ""
        if idiom == "wrapper":
            mode = ("_read" if reads else "_write") if self.is_rwlock else ""
            return f"take{mode}({lock});", f"drop{suffix}({lock});"
        if idiom == "checked wrapper":
            return f"must({take});", f"must({family}_unlock({lock}));"
        if idiom == "own functions":
            return f"{'read' if reads else 'lock'}_{self.name}(app);", f"unlock_{self.name}(app);"
        if idiom == "cleanup":
            return f"{take}; {self.type} *guard __attribute__((cleanup(clean{suffix}))) = {lock};", ""
        return f"{take};", f"{family}_unlock({lock});"

    def _cpp_calls(self, idiom: str, reads: bool) -> tuple[str, str]:
        lock, shared = self.expression, "_shared" if reads else ""
        holder = f"std::{'shared' if reads else 'unique'}_lock<{self.type}>"
        if idiom == "wrapper":
            return (f"take_read({lock});", f"drop_read({lock});") if reads else (f"take({lock});", f"drop({lock});")
        if idiom == "direct":
            return f"{lock}.lock{shared}();", f"{lock}.unlock{shared}();"
        if idiom == "deferred":
            return f"{holder} guard({lock}, std::defer_lock); work = 5; guard.lock();", ""
        if idiom == "unique_lock" or reads:
            return f"{holder} guard({lock});", ""
        return (
            f"Guard<{self.type}> guard(&{lock});" if idiom == "own guard" else f"std::lock_guard guard({lock});"
        ), ""

    def around(self, idiom: str, body: str, reads: bool = False) -> str:
        take, drop = self.calls(idiom, reads)
        return f"{{\n{take}\n{body}\n{drop}\n}}"
