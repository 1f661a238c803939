/* Healthy crowds, to be diagnosed. "tree N": N processes, each waiting for its children or reading one pipe from
 * the first. "readers N": N threads, each in read() on a connection from one other process. */
#include "../samples/processes/family.h"
#include <sys/resource.h>

enum { FAN_OUT = 4 };

static int jobs[2];

static void grow(int index, int count) {
    for (int child = FAN_OUT * index + 1; child <= FAN_OUT * (index + 1) && child < count; child++) {
        if (spawn("node")) continue;
        if (!index) close(jobs[1]);
        grow(child, count);
        child_is_set();
        if (wait(NULL) < 0) must(read(jobs[0], plenty, 1) >= 0);
        _exit(0);
    }
}

static void *serve(void *connection) { return (void *)read((long)connection, plenty, 1); }

static void connect_all(int count) {
    pthread_attr_t small;
    struct rlimit files;
    getrlimit(RLIMIT_NOFILE, &files), files.rlim_cur = files.rlim_max, setrlimit(RLIMIT_NOFILE, &files);
    pthread_attr_init(&small), pthread_attr_setstacksize(&small, 1 << 16);
    int(*ends)[2] = calloc(count, sizeof *ends);
    for (int i = 0; i < count; i++) must(!socketpair(AF_UNIX, SOCK_STREAM, 0, ends[i]));
    int is_server = spawn("clients") != 0;
    for (int i = 0; i < count; i++) close(ends[i][is_server]);
    if (!is_server) idle();
    for (int i = 0; i < count; i++) must(!pthread_create(&(pthread_t){0}, &small, serve, (void *)(long)ends[i][0]));
}

int main(int argc, char **argv) {
    int count = atoi(argv[2]);
    stage_family(argc, argv);
    if (asked("readers")) connect_all(count);
    else must(!pipe(jobs)), grow(0, count);
    for (int i = 1; asked("tree") && i < count; i++) must(read(baton[0], plenty, 1) == 1);
    announce();
    for (;;) linger();
}
