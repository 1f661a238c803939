"""Everything that a thread can wait for: what the report must say, live and from a core, and a healthy twin of each."""

from typing import NamedTuple

import pytest

from tests.harness import (
    SAMPLES,
    assert_matches,
    diagnose,
    expectation,
    gdbdl,
    hanging,
    report_of,
    target_of,
    thread_named,
)

WAITS = SAMPLES / "waits"


class Case(NamedTuple):
    file: str
    waiter: str
    lock: dict  # fields of the lock that it waits for
    holder: object  # the thread that holds that lock, or would release it; None when there is none
    words: list  # in the text report, the cure included
    setting: str = "O2"

    def __str__(self):
        return f"{self.file.partition('.')[0]}-{self.setting}"


def mutex(name, **fields):
    return {"type": "mutex", "name": name, **fields}


# fmt: off
CASES = [
    Case("join_under_mutex.c", "stopper", {"type": "thread"}, "worker", ["joins", "Join a thread only after"]),
    Case("join_each_other.cc", "producer", {"type": "thread"}, "consumer", ["joins", "Join a thread only after"]),
    Case("condvar_takes_mutex_back.c", "consumer", mutex("queue"), "producer", ["Take them in one order"]),
    Case("condvar_sleeper_holds_lock.c", "reloader", mutex("config"), "sleeper",
         ["condition variable filled with mutex queue", "Release other locks before waiting"]),
    Case("condvar_recursive_mutex.c", "producer", mutex("queue", recursion=1), "consumer", ["would release"]),
    Case("mutex_as_signal.c", "caller", mutex("done"), "worker", ["run forward, it releases the lock"]),
    Case("signal_over_held_lock.c", "worker", mutex("stats"), "worker",
         ["SIGUSR1 interrupted", "count_request()", "Take no lock in a signal handler"]),
    Case("signal_over_wait.c", "mutator", mutex("heap"), "collector", ["handler for SIGUSR2", "park()"]),
    Case("malloc_arena.c", "allocator", {"type": "malloc"}, "reporter", ["malloc's arena lock", "write()"]),
    Case("stdio_stream.c", "updater", {"type": "stdio", "name": "stdout"}, "dumper", ["between flockfile()"]),
    Case("stdio_list.c", "opener", {"type": "stdio"}, "flusher", ["the list of open streams", "FILE", "read()"]),
    Case("libc_time_zone.c", "second", {"type": "libc"}, "first", ["time zone lock"]),
    Case("loader_constructor.c", "resolver", {"name": "the loader's lock (dl_load_lock)"}, "loader",
         ["plugin_init()", "under the loader's lock"]),
    Case("loader_object_list.c", "unwinder", {"name": "the loader's list lock (dl_load_write_lock)"}, "profiler",
         ["upload()", "under the loader's lock"]),
    Case("static_guard.cc", "logging", {"type": "guard"}, "metrics", ["is initialising", "static's constructor"]),
    Case("once.c", "second", {"type": "once", "name": "codecs_once"}, "first",
         ["is initialising", "in an initialiser"]),
    Case("call_once.cc", "second", {"type": "once"}, "first", ["initialis"]),
    Case("fork_owner_in_parent.c", "child", mutex("log_lock"), None, ["stayed behind in the parent", "pthread_atfork"]),
    Case("fork_while_holding.c", "child", mutex("jobs"), None, ["the thread that called fork", "pthread_atfork"]),
    Case("fork_inside_libc.c", "child", {"type": "libc", "forked": True}, None,
         ["stayed behind", "between fork and exec"]),
    Case("owner_exited.c", "saver", mutex("settings"), None, ["exited", "Unlock on every way out"]),
    Case("owner_cancelled.c", "closer", mutex("device"), None, ["cancelled", "pthread_cleanup_push"]),
    Case("lock_destroyed.c", "client", {"type": "mutex"}, None, ["was destroyed", "before you free"]),
    Case("lock_overwritten.c", "counter", mutex("stats.lock"), None, ["overwritten", "before you free"]),
    Case("robust_recovery.c", "backup", mutex("store", robust=True, owner_died=True), "heir", ["robust"]),
    Case("priority_inheritance.c", "control", mutex("samples", priority="inherit", refused_by_kernel=True), "sensor",
         ["Take them in one order"]),
    Case("priority_relock.c", "control", {"priority": "inherit", "refused_by_kernel": True}, "control", ["again"]),
    Case("semaphore.c", "consumer", {"type": "semaphore", "name": "filled", "value": 0, "waiters": 1}, "producer",
         ["any other thread could", "Hold no lock in sem_wait()"]),
    Case("barrier.c", "holder", {"type": "barrier", "name": "step_done", "parties": 3, "missing": 1}, "late",
         ["1 of 3", "Hold no lock at a barrier"]),
    Case("future.cc", "caller", {"type": "future", "ready": False}, "server", ["would release", "Hold no lock"]),
    Case("spinlock.c", "spinner", {"type": "spinlock", "name": "counters"}, "sleeper", ["while holding a spinlock"]),
    Case("gil.py", "holder", {"type": "gil"}, "main", ["the GIL", "Release the GIL"]),
    Case("rust_mutex.rs", "charge", {"type": "futex"}, "refund", ["in one order"], "stripped"),
    Case("rust_rwlock.rs", "reload", {"type": "futex-rwlock", "readers": 1}, "lookup", ["in one order"], "stripped"),
    Case("musl_locks.c", "reload", {"type": "rwlock", "name": "routes"}, "lookup", ["in one order"], "musl"),
    Case("musl_locks.c", "lookup", mutex("stats"), "reload", ["in one order"], "musl-static"),
    Case("futex_lock.c", "insert", {"type": "futex", "name": "lru"}, "evict", ["in one order"]),
    Case("lost_wakeup.c", "worker", {"type": "condvar", "name": "posted"}, None, ["lost wake-up", "in a loop"]),
    Case("timed_cycle.c", "hasty", mutex("source"), "patient", ["has a timeout"]),
    Case("timed_std.cc", "alter", {"type": "rwlock", "readers": 1}, "query", ["has a timeout"]),
    Case("reader_behind_writer.c", "second", {"type": "rwlock", "kind": "prefer-writer-nonrecursive"}, "first",
         ["prefers writers"]),
    Case("mutex_kinds.c", "normal", mutex("ring[1]", kind="recursive"), "recursive", ["in one order"]),
    Case("lock_names.c", "rebalance", mutex("shards[3].lock"), "flush", ["job->table->mu"], "O0"),
    Case("lock_names.c", "flush", mutex("job->table->mu"), "rebalance", ["shards[3].lock"]),
]
BETWEEN_PROCESSES = [
    Case("process_shared_mutex.c", "parent", {"type": "mutex", "shared": True}, "child", ["in one order"]),
    Case("file_flock.c", "parent", {"type": "file", "kind": "flock"}, "child", ["index.lock", "files in one order"]),
    Case("file_fcntl.c", "child", {"type": "file", "kind": "fcntl"}, "parent", ["data.db", "Lock files in one order"]),
]
# fmt: on


def awaited(hang, report, name):
    waits = thread_named(hang, report, name)["waits"]
    assert waits, f"{name} waits for nothing"
    (lock,) = (lock for lock in report["locks"] if lock["address"] == waits["lock"])
    return lock


def keepers(report, lock):
    """The threads that the report says can end a wait for this lock."""
    if lock["type"] == "thread":
        return [lock["owner"]]
    holders = [thread["tid"] for thread in report["threads"] for h in thread["holds"] if h["lock"] == lock["address"]]
    return holders + [releaser["tid"] for releaser in lock.get("releasers", [])]


def check(case, hang, route):
    target = target_of(hang, route)
    report = report_of(*target)
    assert_matches(hang, report)
    lock = awaited(hang, report, case.waiter)
    assert {field: lock.get(field) for field in case.lock} == case.lock
    assert keepers(report, lock) == ([hang.tids[case.holder]] if case.holder else [])
    text = " ".join(gdbdl(*target).stdout.split())
    assert [words for words in case.words if words not in text] == [], text


@pytest.mark.parametrize("route", ["attach", "core"])
@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_report_explains_it(case, route):
    with hanging(WAITS / case.file, case.setting) as hang:
        check(case, hang, route)


@pytest.mark.parametrize("case", CASES + BETWEEN_PROCESSES, ids=str)
def test_the_healthy_twin_raises_no_alarm(case):
    with hanging(WAITS / case.file, case.setting, ["healthy"]) as hang:
        # A core of one process cannot show that a holder in another is well.
        for route in ("attach", "core") if len(hang.pids) == 1 else ("attach",):
            report = diagnose(hang, route)
            assert report["verdict"] in ("clear", "blocked"), (route, report["summary"], report["notes"])


def test_every_sample_has_a_case():
    files = {path.name for path in WAITS.glob("*.*") if path.suffix != ".h"}
    assert files == {case.file for case in CASES + BETWEEN_PROCESSES} | {"idle_pool.c"}


@pytest.mark.parametrize("case", BETWEEN_PROCESSES, ids=str)
def test_a_cycle_between_processes(case):
    with hanging(WAITS / case.file) as hang:
        check(case, hang, "attach")
        followed = report_of("attach", hang.pid)
        assert followed["verdict"] == expectation(hang.source)["verdict"]
        assert {process["pid"] for process in followed["processes"]} == set(hang.pids)


@pytest.mark.parametrize("case", BETWEEN_PROCESSES, ids=str)
def test_a_core_admits_that_the_holder_is_out_of_sight(case):
    with hanging(WAITS / case.file) as hang:
        report = diagnose(hang, "core")
        lock = awaited(hang, report, "parent")
    assert report["verdict"] == "suspected"
    assert lock["type"] == case.lock["type"]
    assert lock["unknown"]
    assert lock["owner"] == (hang.tids["child"] if lock["type"] == "mutex" else None)


@pytest.mark.parametrize("route", ["attach", "core"])
def test_an_idle_pool_is_not_a_finding(route):
    with hanging(WAITS / "idle_pool.c") as hang:
        report = diagnose(hang, route)
    assert_matches(hang, report)
    assert {thread["state"] for thread in report["threads"]} == {"idle"}


@pytest.mark.parametrize("route", ["attach", "core"])
def test_every_kind_of_mutex_is_decoded(route):
    with hanging(WAITS / "mutex_kinds.c") as hang:
        report = diagnose(hang, route)
    name_of = {tid: name for name, tid in hang.tids.items()}
    kinds = {name_of[lock["owner"]]: (lock["kind"], lock["robust"], lock["priority"]) for lock in report["locks"]}
    assert kinds == {
        "normal": ("normal", False, None),
        "recursive": ("recursive", False, None),
        "errorcheck": ("error-checking", False, None),
        "adaptive": ("adaptive", False, None),
        "robust": ("normal", True, None),
        "inherit": ("normal", False, "inherit"),
        "shared": ("normal", False, None),
    }
    assert awaited(hang, report, "inherit")["shared"]
    assert not awaited(hang, report, "normal")["shared"]


def test_a_live_chain_that_ends_in_a_system_call_names_the_pipe():
    with hanging(WAITS / "malloc_arena.c") as hang:
        activity = thread_named(hang, diagnose(hang), "reporter")["activity"]
    assert "write()" in activity
    assert "pipe:[" in activity
