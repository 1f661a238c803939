/* Linked into samples/crowd.c with --wrap=usleep, to time each lap of its main thread's loop.
 * A lap has one voluntary context switch, its sleep. A second one means that the thread was stopped by a tracer, or
 * blocked in the kernel behind one. Waiting for a processor adds none, so a busy machine does not count as a pause. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <time.h>

static struct {
    double laps, longest_stopped, longest; /* speed.py reads and resets these */
} *meter;

int __real_usleep(unsigned);

int __wrap_usleep(unsigned ignored) {
    static double then;
    static long switches;
    struct timespec clock;
    struct rusage usage;
    if (!meter) meter = mmap(NULL, sizeof *meter, PROT_READ | PROT_WRITE, MAP_SHARED, open(getenv("METER"), O_RDWR), 0);
    __real_usleep(1000);
    getrusage(RUSAGE_THREAD, &usage);
    clock_gettime(CLOCK_MONOTONIC, &clock);
    double now = clock.tv_sec + clock.tv_nsec / 1e9, lap = then ? now - then : 0;
    if (lap > meter->longest) meter->longest = lap;
    if (lap > meter->longest_stopped && usage.ru_nvcsw - switches > 1) meter->longest_stopped = lap;
    meter->laps++;
    then = now;
    switches = usage.ru_nvcsw;
    return 0;
}
