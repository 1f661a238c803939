/* Hands each thread a record, and takes it back once the thread is gone.
 *
 * A thread's first lock may be inside malloc, dlopen or a signal handler, so nothing here takes a lock or
 * calls malloc. System calls are made raw, since other preloaded libraries wrap mmap. */
#define _GNU_SOURCE
#include <limits.h>
#include <pthread.h>
#include <signal.h>
#include <stdbool.h>
#include <sys/mman.h>
#include <sys/syscall.h>

#include "real.h"

/* A program that hands locks from dying threads to others would otherwise grow without end. */
#define MAX_KEPT 1024
/* glibc stores the values of its first keys in the thread itself, and calls calloc for the rest. */
#define INLINE_KEYS 32

#ifndef SYS_mmap2
#define SYS_mmap2 SYS_mmap
#endif

struct ledger ledger = {.magic = "gdbdl-L", .version = LEDGER_VERSION, .record_size = sizeof(struct record)};
extern struct ledger gdbdl_ledger EXPORT __attribute__((alias("ledger")));

__thread struct record *own_record;
static __thread struct chunk *own_chunk;
static __thread unsigned destructor_rounds;

static pthread_key_t exit_key = INLINE_KEYS;
static _Atomic unsigned chunk_count, kept_count;

static bool is_gone(pid_t tid) {
    return syscall(SYS_tgkill, libc.getpid(), tid, 0) != 0 && errno == ESRCH;
}

/* Takes record `index` if it is in `state` and nobody needs it. A thread goes on locking after its last
   destructor (in a replaced free, for one), so only the kernel can say that it is gone. */
static bool take(struct chunk *chunk, unsigned index, uint8_t state) {
    pid_t tid = chunk->tids[index];
    if (state != FREE && !is_gone(tid))
        return false;
    if (!atomic_compare_exchange_strong(&chunk->states[index], &state, CLAIMED))
        return false;
    if (chunk->tids[index] != tid) { /* another thread took it in between */
        chunk->states[index] = state;
        return false;
    }
    struct record *record = &chunk->records[index];
    if (record->depth || record->unrecorded) {
        if (kept_count < MAX_KEPT) {
            kept_count++;
            chunk->states[index] = KEPT;
            return false;
        }
        ledger.incomplete = 1;
        *record = (struct record){0};
    }
    return true;
}

static void own(struct chunk *chunk, unsigned index) {
    chunk->tids[index] = syscall(SYS_gettid);
    chunk->states[index] = LIVE;
    own_chunk = chunk;
    own_record = &chunk->records[index];
    if (exit_key < INLINE_KEYS)
        libc.pthread_setspecific(exit_key, own_record);
}

static bool reuse(uint8_t state) {
    for (struct chunk *chunk = ledger.chunks; chunk; chunk = chunk->next)
        for (unsigned index = 0; index < CHUNK_RECORDS; index++)
            if (chunk->states[index] == state && take(chunk, index, state)) {
                own(chunk, index);
                return true;
            }
    return false;
}

static void grow(void) {
    struct chunk *chunk = (struct chunk *)syscall(SYS_mmap2, NULL, sizeof *chunk, PROT_READ | PROT_WRITE,
                                                  MAP_PRIVATE | MAP_ANONYMOUS, -1, 0L);
    if (chunk == MAP_FAILED) {
        ledger.incomplete = 1;
        return;
    }
    /* Threads that start together all find the ledger full, and queue in mmap. The first one's chunk serves them. */
    if (reuse(FREE)) {
        syscall(SYS_munmap, chunk, sizeof *chunk);
        return;
    }
    own(chunk, 0);
    chunk->next = ledger.chunks;
    while (!atomic_compare_exchange_weak(&ledger.chunks, &chunk->next, chunk))
        continue;
    chunk_count++;
}

/* A thread whose first lock came during its destructors left no word of its exit. Asking about every thread
   is slow, so it is done only each time that the ledger has doubled. */
static bool reuse_unannounced(void) {
    unsigned count = chunk_count;
    return (count & (count - 1)) == 0 && reuse(LIVE);
}

struct record *claim_record(void) {
    int saved_errno = errno;
    uint64_t all = -1, before;
    syscall(SYS_rt_sigprocmask, SIG_BLOCK, &all, &before, sizeof all);
    if (!own_record && !reuse(EXITED) && !reuse(FREE) && !reuse_unannounced())
        grow();
    syscall(SYS_rt_sigprocmask, SIG_SETMASK, &before, NULL, sizeof before);
    errno = saved_errno;
    return own_record;
}

static void on_thread_exit(void *record) {
    /* The program's own destructors may still take and release locks, so wait for the last round. */
    if (++destructor_rounds < PTHREAD_DESTRUCTOR_ITERATIONS) {
        libc.pthread_setspecific(exit_key, record);
        return;
    }
    HOOK(thread_exit());
    own_chunk->states[own_record - own_chunk->records] = EXITED;
}

void adopt_records(void) {
    ledger.pid = libc.getpid();
    for (struct chunk *chunk = ledger.chunks; chunk; chunk = chunk->next)
        for (unsigned index = 0; index < CHUNK_RECORDS; index++) {
            if (&chunk->records[index] == own_record)
                chunk->tids[index] = ledger.pid;
            else if (chunk->states[index] == LIVE)
                chunk->states[index] = EXITED;
        }
    HOOK(forked());
}

void start_records(void) {
    ledger.pid = libc.getpid();
    if (libc.pthread_key_create)
        libc.pthread_key_create(&exit_key, on_thread_exit);
    if (libc.__register_atfork)
        libc.__register_atfork(NULL, NULL, adopt_records, NULL);
    else if (libc.pthread_atfork)
        libc.pthread_atfork(NULL, NULL, adopt_records);
}
