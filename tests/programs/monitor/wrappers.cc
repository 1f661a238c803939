// Takes locks through wrappers with every kind of frame. Each lock's line is marked with its name.
#include <alloca.h>
#include <cstdio>
#include <cstring>
#include <mutex>
#include <shared_mutex>
#include <sys/mman.h>
#include <ucontext.h>
#include <unistd.h>

#define NOINLINE __attribute__((noinline))

pthread_mutex_t wrapped, twice_wrapped, big_frame, sized_frame, cleanup_frame, in_coroutine;
std::mutex guarded, scoped, scoped_too;
std::shared_mutex shared;
volatile int sink = 100;

NOINLINE void take(pthread_mutex_t *lock) { sink += pthread_mutex_lock(lock); }

NOINLINE void take_through(pthread_mutex_t *lock) {
    take(lock);
    sink++;
}

NOINLINE void take_in_big_frame(pthread_mutex_t *lock) {
    volatile char buffer[20000];
    buffer[sink] = pthread_mutex_lock(lock);
}

NOINLINE void take_in_sized_frame(pthread_mutex_t *lock) {
    volatile char *buffer = (char *)alloca(sink + 1);
    take(lock);
    buffer[0] = 0;
}

NOINLINE void take_with_cleanup(pthread_mutex_t *lock) {
    struct Counted { ~Counted() { sink++; } } counted;
    if (sink < 0) throw 1;
    take(lock);
}

// Its stack ends at a page that cannot be read, so a walk past its first frame would crash.
static void coroutine() { sink += pthread_mutex_lock(&in_coroutine); } // TAKES in_coroutine

static void run_coroutine() {
    const size_t size = 1 << 16;
    char *stack = (char *)mmap(NULL, 2 * size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    mprotect(stack + size, size, PROT_NONE);
    ucontext_t context, back;
    getcontext(&context);
    context.uc_stack = {stack, 0, size};
    context.uc_link = &back;
    makecontext(&context, coroutine, 0);
    swapcontext(&back, &context);
}

int main() {
    take(&wrapped);                              // TAKES wrapped
    take_through(&twice_wrapped);                // TAKES twice_wrapped
    take_in_big_frame(&big_frame);               // TAKES big_frame
    take_in_sized_frame(&sized_frame);           // TAKES sized_frame
    take_with_cleanup(&cleanup_frame);           // TAKES cleanup_frame
    run_coroutine();
    std::lock_guard<std::mutex> guard(guarded);  // TAKES guarded
    std::scoped_lock both(scoped, scoped_too);   // TAKES scoped
    std::shared_lock reader(shared);             // TAKES shared
    dprintf(1, "READY %d\n", getpid());
    for (;;) pause();
}
