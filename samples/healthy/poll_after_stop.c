// Event loops with no lock. After any stop the kernel continues poll() as restart_syscall, whose second argument, the
// number of descriptors, then looks like a futex operation: 6 and 13 lock a mutex, and 9 and 137 wait.
// EXPECT: {"verdict": "clear", "cycles": []}
#include "../stage.h"
#include <poll.h>
#include <signal.h>

static void loop(void *arg) {
    long count = (long)arg;
    struct pollfd *watched = calloc(count + 8, sizeof *watched);
    int ends[2];
    if (pipe(ends)) abort();
    for (int i = 0; i < count; i++) watched[i] = (struct pollfd){ends[0], POLLIN};
    for (;;) poll(watched, count, -1);
}

static bool is_stopped(int tid) {
    char text[128] = "";
    snprintf(text, sizeof text, "/proc/%d/stat", tid);
    int fd = open(text, O_RDONLY);
    bool stopped = read(fd, text, sizeof text - 1) > 0 && strstr(text, ") T ");
    close(fd);
    return stopped;
}

int main(int argc, char **argv) {
    int server = getpid();
    stage(argc, argv);
    start("six", loop, (void *)6);
    start("nine", loop, (void *)9);
    start("thirteen", loop, (void *)13);
    start("many", loop, (void *)137);
    if (fork()) idle();
    kill(server, SIGSTOP);
    for (int i = 0; i < cast_size; i++)
        while (!is_stopped(cast[i].tid)) usleep(1000);
    kill(server, SIGCONT);
    printf("READY %d\n", server);
}
