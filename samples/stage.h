/* Staging for the samples: named threads, and an interleaving that is the same in every run.
 *
 * main() calls stage(), start()s each thread and ends in ready(). A thread calls meet() at the point
 * where the bug needs it to be overtaken, and stays there until every thread has been started.
 * Nothing here takes a lock, so every lock in a report is the sample's own. */
#ifndef STAGE_H
#define STAGE_H
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#define NOINLINE __attribute__((noinline))

static bool healthy; /* the argument "healthy": the same program without its bug */
static bool passing; /* the argument "pass": the bug stays in, but the threads happen to miss each other */

static struct actor {
    const char *name;
    void (*body)(void *);
    void *arg;
    pthread_t thread;
    volatile int tid, done;
} cast[32];
static int cast_size;
static sem_t cue;

static inline void name_thread(const char *name) { pthread_setname_np(pthread_self(), name); }

static inline void stage(int argc, char **argv) {
    healthy = !strcmp(argv[argc - 1], "healthy");
    passing = !strcmp(argv[argc - 1], "pass");
    sem_init(&cue, 0, passing);
    name_thread("main");
}

static inline void meet(void) {
    while (sem_wait(&cue)) {}
    sem_post(&cue);
}

static inline void idle(void) {
    for (;;) pause();
}

static inline struct timespec in_an_hour(void) {
    struct timespec deadline;
    clock_gettime(CLOCK_REALTIME, &deadline);
    deadline.tv_sec += 3600;
    return deadline;
}

/* Whether a thread, of this process or another, is asleep or gone. */
static inline bool is_still(int tid) {
    char text[128] = "";
    snprintf(text, sizeof text, "/proc/%d/stat", tid);
    int fd = open(text, O_RDONLY);
    if (fd < 0) return true;
    bool still = read(fd, text, sizeof text - 1) <= 0 || strstr(text, ") S ");
    close(fd);
    return still;
}

static inline void *perform(void *arg) {
    struct actor *actor = (struct actor *)arg;
    name_thread(actor->name);
    actor->tid = syscall(SYS_gettid);
    actor->body(actor->arg);
    actor->done = 1;
    return NULL;
}

/* Start a thread and return at once: for one that never sleeps. */
static inline struct actor *launch(const char *name, void (*body)(void *), void *arg) {
    struct actor *actor = &cast[cast_size++];
    actor->name = name;
    actor->body = body;
    actor->arg = arg;
    if (pthread_create(&actor->thread, NULL, perform, actor)) abort();
    return actor;
}

/* Start a thread and let it run until it sleeps or ends. This is a head start of at most a minute,
 * not synchronisation, so a run that passes could deadlock under another schedule. */
static inline pthread_t start(const char *name, void (*body)(void *), void *arg) {
    struct actor *actor = launch(name, body, arg);
    for (int ms = 0; ms < 60000 && !actor->done; ms++) {
        if (!passing && actor->tid && is_still(actor->tid)) break;
        usleep(1000);
    }
    return actor->thread;
}

/* Let the threads in meet() go on, and print READY: without stdio, whose locks a sample may hold. */
static inline void announce(void) {
    char line[32];
    sem_post(&cue);
    if (write(STDOUT_FILENO, line, snprintf(line, sizeof line, "READY %d\n", getpid())) < 0) abort();
}

static inline int ready(void) {
    if (!passing) {
        announce();
        idle();
    }
    for (int i = 0; i < cast_size; i++) pthread_join(cast[i].thread, NULL);
    return 0;
}
#endif
