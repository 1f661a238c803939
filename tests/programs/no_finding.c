// A service that hangs on no lock, among idle workers: no_finding [WORKERS]
#include <sys/epoll.h>
#include <sys/socket.h>

#include "../../samples/stage.h"

static pthread_mutex_t queue = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t work = PTHREAD_COND_INITIALIZER, reply = PTHREAD_COND_INITIALIZER;
static pthread_barrier_t started;
static volatile int is_flushed;
static volatile unsigned long sink;

static void *worker(void *arg) {
    name_thread("worker");
    pthread_barrier_wait(&started);
    pthread_mutex_lock(&queue);
    for (;;) pthread_cond_wait(&work, &queue);
}

static void client(void *arg) {
    pthread_mutex_lock(&queue);
    for (;;) pthread_cond_wait(&reply, &queue); // client
}

static void fetcher(void *arg) {
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_STREAM, 0, ends) || dup2(ends[0], 40) < 0) abort();
    sink = recv(40, ends, 1, 0); // fetcher
}

static void poller(void *arg) {
    struct epoll_event event;
    exit(epoll_wait(epoll_create1(0), &event, 1, -1) < 0 ? 9 : 0);
}

static void ticker(void *arg) {
    for (;;) sleep(1);
}

static void spinner(void *arg) {
    while (!is_flushed) continue; // spinner
}

static void counter(void *arg) {
    for (unsigned long odd = 1; odd; odd += 2) sink = odd; // counter
}

// It never sleeps, and a stop would make its read return early.
static void reader(void *arg) {
    static char block[1 << 20];
    for (int fd = open("/dev/urandom", O_RDONLY); read(fd, block, sizeof block) == sizeof block;) continue;
    exit(8);
}

int main(int argc, char **argv) {
    stage(argc, argv);
    int workers = argc > 1 ? atoi(argv[1]) : 8;
    pthread_attr_t small;
    pthread_attr_init(&small);
    pthread_attr_setstacksize(&small, 64 << 10);
    pthread_barrier_init(&started, NULL, workers + 1);
    for (pthread_t thread; workers--;)
        if (pthread_create(&thread, &small, worker, NULL)) abort();
    pthread_barrier_wait(&started);
    start("ticker", ticker, NULL);
    start("client", client, NULL);
    start("fetcher", fetcher, NULL);
    if (getenv("BUSY")) {
        start("poller", poller, NULL);
        struct actor *busy[] = {launch("counter", counter, 0), launch("spinner", spinner, 0), launch("reader", reader, 0)};
        for (int i = 0; i < 3; i++)
            while (!busy[i]->tid) usleep(1000);
    }
    return ready();
}
