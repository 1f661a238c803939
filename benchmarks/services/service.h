// Healthy programs for benchmarks/library_soak.py. Each is idle until a line comes on its standard input, and then busy.
#include <atomic>
#include <cstdio>
#include <functional>
#include <thread>
#include <unistd.h>

static std::atomic<long> completed;

// Each further line is answered with how many pieces of work have been completed.
[[noreturn]] static void serve(int clients, std::function<void(int client, long turn)> work) {
    dprintf(STDOUT_FILENO, "READY %d\n", getpid());
    for (int key, started = 0; (key = getchar()) != EOF;) {
        if (key != '\n') continue;
        for (; started < clients; started++)
            std::thread([=] {
                for (long turn = 0;; turn++) work(started, turn), completed++;
            }).detach();
        dprintf(STDOUT_FILENO, "%ld\n", completed.load());
    }
    _exit(0);
}
