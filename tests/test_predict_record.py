"""The recorder in real programs, and the reader of its file."""

import os
import random
import resource
from pathlib import Path

import pytest

from gdbdl.errors import GdbdlError
from gdbdl.model import Site
from gdbdl.monitor.formats.record import read_record
from gdbdl.monitor.library import find_library
from gdbdl.orders.search import predict
from tests.harness import ROOT, SAMPLES, build, run

LOAD = ROOT / "benchmarks/predict_load.c"
PRELUDE = f'#include "{SAMPLES}/predict/turns.h"\n'


def records(folder, *command, environment=(), **options):
    folder = folder / f"records-{len(list(folder.iterdir()))}"
    folder.mkdir()
    variables = {"LD_PRELOAD": str(find_library(orders=True)), "GDBDL_ORDERS": str(folder), **dict(environment)}
    done = run(command, env={**os.environ, **variables}, **options)
    assert done.returncode == 0, done.stderr
    return list(folder.iterdir())


def record_of(folder, source, *args, **options):
    if not isinstance(source, Path):
        (folder / "program.c").write_text(PRELUDE + source)
        source = folder / "program.c"
    (path,) = records(folder, build(source, "O1", cache=folder), *args, **options)
    return read_record(path)


def predictions(record):
    def stacks(sites):
        return {site: tuple(Site(frame.pc) for frame in record.sites[site]) for site in sites}

    return predict(record.orders, stacks).predictions.values()


def test_a_repeated_order_is_recorded_once(tmp_path):
    record = record_of(tmp_path, LOAD, "nested", 100_000)
    shapes = sorted((order.wanted.resource.type, len(order.held)) for order in record.orders)
    assert shapes == [("mutex", 0), ("mutex", 1), ("thread", 0), ("thread", 0)]


def test_a_lock_for_each_request_does_not_grow_the_record(tmp_path):
    # It levels off at 0.6 MB, but how soon depends on the schedule, so a shorter run is no yardstick.
    record = record_of(tmp_path, LOAD, "requests", 200_000)
    assert not record.gaps and record.size < 700_000


def test_the_sweep_keeps_the_one_dead_lock_that_closes_a_cycle(tmp_path):
    source = """
        MUTEX(first); MUTEX(last);
        static void pass(pthread_mutex_t *outer, pthread_mutex_t *inner) {
            LOCK(*outer), LOCK(*inner), UNLOCK(*inner), UNLOCK(*outer);
        }
        static sem_t asked, done;
        static pthread_mutex_t *request;
        static void finish(void *arg) { sem_wait(&asked), pass(request, &last), sem_post(&done); }
        static void serve(void *arg) {
            for (int n = 0; n < 20000; n++) {
                request = calloc(1, sizeof *request);
                pass(&first, request);
                if (n == 7000) sem_post(&asked), sem_wait(&done);
                free(request);
            }
        }
        static void back(void *arg) { pass(&last, &first); }
        int main(void) { launch("finish", finish, NULL), turn("serve", serve, NULL), turn("back", back, NULL); }
    """
    record = record_of(tmp_path, source)
    assert len(record.orders) < 3000
    assert [len(prediction.links) for prediction in predictions(record)] == [3]


def test_history_under_a_long_hold_keeps_only_what_every_pass_did(tmp_path):
    source = """
        MUTEX(outer); MUTEX(inner);
        static pthread_mutex_t always, optional[12];
        int main(void) {
            for (int subset = 4095; subset >= 0; subset--) {
                LOCK(outer);
                LOCK(always), UNLOCK(always);
                for (int bit = 0; bit < 12; bit++)
                    if (subset >> bit & 1) LOCK(optional[bit]), UNLOCK(optional[bit]);
                LOCK(inner), UNLOCK(inner);
                UNLOCK(outer);
            }
        }
    """
    orders = sorted(record_of(tmp_path, source).orders, key=lambda order: order.wanted.tick)
    assert len(orders) == 15
    assert [step.resource for step in orders[-1].earlier] == [orders[1].wanted.resource]


def test_a_pass_over_many_locks_that_nests_none_is_rationed(tmp_path):
    source = "pthread_mutex_t m[100000]; int main(void) { for (int i = 0; i < 100000; i++) LOCK(m[i]), UNLOCK(m[i]); }"
    assert len(record_of(tmp_path, source).orders) == 32


EVERY_PAIR = """
    pthread_mutex_t m[300];
    int main(void) {
        for (int i = 0; i < 300; i++)
            for (int j = i + 1; j < 300; j++) {
                errno = 77;
                LOCK(m[i]), LOCK(m[j]), UNLOCK(m[j]), UNLOCK(m[i]);
                if (errno != 77) abort();
            }
    }
"""


def test_a_full_record_is_reported_and_the_program_runs_on(tmp_path):
    record = record_of(tmp_path, EVERY_PAIR, environment={"GDBDL_ORDERS_MB": "1"})
    assert record.size <= 1 << 20 and len(record.orders) > 10_000
    assert ["filled up" in gap for gap in record.gaps] == [True]


def test_a_limit_on_file_size_does_not_kill_the_program(tmp_path):
    record = record_of(tmp_path, EVERY_PAIR, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10**5,) * 2))
    assert record.size <= 10**5 and record.gaps


def test_a_limit_on_memory_is_left_to_the_program(tmp_path):
    source = "int main(void) { void *volatile block = malloc(250 << 20); return !block; }"
    assert not record_of(
        tmp_path, source, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (300 << 20,) * 2)
    ).gaps


def test_too_many_holds_are_reported(tmp_path):
    source = """
        pthread_mutex_t m[100];
        int main(void) {
            for (int i = 0; i < 100; i++) LOCK(m[i]);
            for (int i = 0; i < 100; i++) UNLOCK(m[i]);
            LOCK(m[0]);
        }
    """
    record = record_of(tmp_path, source)
    assert ["more than 64" in gap for gap in record.gaps] == [True]
    assert not max(record.orders, key=lambda order: order.wanted.tick).held


@pytest.mark.parametrize(
    ("start", "join"),
    [
        ("pthread_create(&t, NULL, (void *)body, NULL)", "while (pthread_tryjoin_np(t, &result)) usleep(100)"),
        ("pthread_create(&t, NULL, (void *)body, NULL)", "pthread_timedjoin_np(t, &result, &deadline)"),
        ("thrd_create(&t, (void *)body, NULL)", "thrd_join(t, (int *)&result)"),
    ],
)
def test_every_way_to_join_orders_threads_and_passes_the_result(tmp_path, start, join):
    source = f"""
        #include <threads.h>
        MUTEX(a); MUTEX(b);
        static long body(void *arg) {{ LOCK(a), LOCK(b), UNLOCK(b), UNLOCK(a); return 42; }}
        int main(void) {{
            pthread_t t;
            void *result = NULL;
            struct timespec deadline = in_an_hour();
            {start};
            {join};
            LOCK(b), LOCK(a), UNLOCK(a), UNLOCK(b);
            return (long)result != 42;
        }}
    """
    record = record_of(tmp_path, source)
    assert sum(bool(order.held) for order in record.orders) == 2
    assert not predictions(record)


def test_locks_in_malloc_signal_handlers_and_forks_under_load(tmp_path):
    source = """
        #include <signal.h>
        #include <sys/time.h>
        #include <sys/wait.h>
        extern void *__libc_malloc(size_t);
        MUTEX(heap); MUTEX(shared);
        static __thread pthread_mutex_t in_handler;
        void *malloc(size_t size) { LOCK(heap); void *block = __libc_malloc(size); UNLOCK(heap); return block; }
        static void on_alarm(int signal) { LOCK(in_handler), UNLOCK(in_handler); }
        static void churn(void *arg) {
            for (int n = 0; n < 5000; n++) {
                pthread_mutex_t *own = malloc(sizeof *own);
                pthread_mutex_init(own, NULL);
                LOCK(*own), LOCK(shared), UNLOCK(shared), UNLOCK(*own);
                free(own);
            }
        }
        int main(void) {
            signal(SIGALRM, on_alarm);
            setitimer(ITIMER_REAL, &(struct itimerval){{0, 200}, {0, 200}}, NULL);
            for (int n = 0; n < 4; n++) launch("churn", churn, NULL);
            for (int n = 0, status; n < 10; n++) {
                if (!fork()) { MUTEX(x); MUTEX(y); LOCK(x), LOCK(y); _exit(0); }
                if (wait(&status) < 0 || status) abort();
            }
            for (int n = 0; n < 4; n++) pthread_join(cast[n].thread, NULL);
        }
    """
    (tmp_path / "program.c").write_text(PRELUDE + source)
    found = [read_record(path) for path in records(tmp_path, build(tmp_path / "program.c", cache=tmp_path))]
    assert len(found) == 11 and all(any(order.held for order in record.orders) for record in found)
    assert not any(predictions(record) for record in found)
    assert all("child" in gap for record in found for gap in record.gaps)


def test_damage_gives_a_gap_or_an_error_and_never_a_traceback(tmp_path):
    (path,) = records(tmp_path, build(SAMPLES / "predict/program1.c"))
    with open(path, "rb") as file:
        whole = file.read(read_record(path).size)
    noticed = 0
    for seed in range(400):
        rng, data = random.Random(seed), bytearray(whole)
        for _ in range(rng.choice((1, 4, 30))):
            data[rng.randrange(len(data))] = rng.choice((0, 1, 255, rng.randrange(256)))
        path.write_bytes(data[: rng.choice((len(data), len(data), rng.randrange(len(data))))])
        try:
            record = read_record(path, tangled_only=bool(seed % 2))
            predictions(record)
            noticed += bool(record.gaps)
        except GdbdlError:
            noticed += 1
    assert noticed > 200


def test_skimming_decodes_only_the_orders_that_bear_on_a_cycle(tmp_path):
    source = """
        pthread_mutex_t m[100];
        MUTEX(a); MUTEX(b);
        static void pass(pthread_mutex_t *outer, pthread_mutex_t *inner) {
            LOCK(*outer), LOCK(*inner), UNLOCK(*inner), UNLOCK(*outer);
        }
        static void forth(void *arg) {
            for (int i = 0; i < 100; i++)
                for (int j = i + 1; j < 100; j++) pass(&m[i], &m[j]);
            pass(&a, &b);
        }
        static void back(void *inverted) { inverted ? pass(&b, &a) : pass(&a, &b); }
        int main(int argc, char **argv) { turn("forth", forth, NULL), turn("back", back, argv[1]); }
    """
    (tmp_path / "program.c").write_text(PRELUDE + source)
    program = build(tmp_path / "program.c", cache=tmp_path)
    healthy, inverted = (read_record(*records(tmp_path, program, *args), tangled_only=True) for args in ([], ["x"]))
    assert (healthy.nested, healthy.orders) == (4952, [])
    assert inverted.nested == 4952 and len(inverted.orders) < 10 and len(predictions(inverted)) == 1
