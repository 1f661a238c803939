// The program maps libc's file again, as a backtrace symboliser does: its first page, and all of it.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mixed", "threads": ["reader", "writer"]}], "blocked": [], "orphaned": []}
#include "../stage.h"
#include <dlfcn.h>
#include <sys/mman.h>

static pthread_mutex_t journal = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;

static void reader(void *arg) {
    pthread_rwlock_rdlock(&table); // HOLD reader
    meet();
    pthread_mutex_lock(&journal); // WAIT reader
    pthread_mutex_unlock(&journal);
    pthread_rwlock_unlock(&table);
}

static void writer(void *arg) {
    pthread_mutex_lock(&journal); // HOLD writer
    pthread_rwlock_wrlock(&table); // WAIT writer
    pthread_rwlock_unlock(&table);
    pthread_mutex_unlock(&journal);
}

int main(int argc, char **argv) {
    Dl_info libc;
    stage(argc, argv);
    dladdr(dlsym(RTLD_NEXT, "getpid"), &libc);
    int file = open(libc.dli_fname, O_RDONLY);
    char *whole = mmap(NULL, lseek(file, 0, SEEK_END), PROT_READ, MAP_PRIVATE, file, 0);
    mmap(whole - 4096, 4096, PROT_READ, MAP_PRIVATE, file, 0);
    start("reader", reader, NULL);
    start("writer", writer, NULL);
    return ready();
}
