/* The record's file, and the table that finds an entry by its key.
 *
 * System calls are made raw: libc's wrappers are cancellation points, and other preloaded libraries replace them. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#undef LOCK_READ /* fcntl.h has one for flock() */
#include "orders_lifetimes.h"
#include "real.h"

#ifndef SYS_mmap2
#define SYS_mmap2 SYS_mmap
#endif
#ifndef MADV_POPULATE_WRITE
#define MADV_POPULATE_WRITE 23
#endif

#define GROWTH (16 << 10)
#define BUCKETS (1 << BUCKET_BITS)
#define TABLE_SIZE ((BUCKETS + 1) * sizeof(ref))
#define MAX_ORDER_WORDS ((sizeof(struct order) + (MAX_HELD + MAX_EARLIER) * sizeof(struct step)) / 8)

_Atomic bool recording;
struct header *header;
_Atomic ref *buckets;

static char folder[PATH_MAX - 32];
static size_t limit = 256 << 20, reserved;
static struct header *parent; /* after a fork, until this process has a file */
static ref unused[MAX_ORDER_WORDS + 1];

static pthread_mutex_t guard = PTHREAD_MUTEX_INITIALIZER;
static uint64_t saved_signals;
static int saved_errno;

static void *map(size_t size, int flags, int fd) {
    void *pages = (void *)syscall(SYS_mmap2, NULL, size, PROT_READ | PROT_WRITE, flags, fd, 0L);
    return pages == MAP_FAILED ? NULL : pages;
}

void *map_pages(size_t size) {
    int before = errno;
    void *pages = map(size, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1);
    errno = before;
    return pages;
}

void unmap_pages(void *pages, size_t size) {
    syscall(SYS_munmap, pages, size);
}

/* Claims disk space ahead of use, since a write to a mapping on a full disk is a SIGBUS. Linux before 5.14 cannot. */
static bool reserve(struct header *file, size_t size) {
    for (; reserved < size; reserved += GROWTH)
        if (reserved + GROWTH > limit ||
            (syscall(SYS_madvise, (char *)file + reserved, GROWTH, MADV_POPULATE_WRITE) && errno == EFAULT))
            return false;
    return true;
}

static char *append_number(char *text, unsigned number) {
    if (number >= 10)
        text = append_number(text, number / 10);
    *text = '0' + number % 10;
    return text + 1;
}

/* PID-N.orders, where N tells apart the programs that have had this PID. */
static int create_file(void) {
    char path[PATH_MAX];
    char *name = stpcpy(stpcpy(path, folder), "/");
    name = stpcpy(append_number(name, getpid()), "-");
    for (unsigned attempt = 0;; attempt++) {
        strcpy(append_number(name, attempt), ".orders");
        int fd = syscall(SYS_openat, AT_FDCWD, path, O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0644);
        if (fd >= 0 || errno != EEXIST)
            return fd;
    }
}

static bool open_record(void) {
    struct rlimit largest; /* to pass it is a SIGXFSZ */
    if (!getrlimit(RLIMIT_FSIZE, &largest) && largest.rlim_cur < limit)
        limit = largest.rlim_cur;
    int fd = create_file();
    if (fd < 0)
        return false;
    syscall(SYS_fchmod, fd, 0644); /* whatever the umask: the command may have become another user */
    struct header *file = syscall(SYS_ftruncate, fd, limit) ? NULL : map(limit, MAP_SHARED, fd);
    syscall(SYS_close, fd);
    if (!file)
        return false;
    syscall(SYS_madvise, file, limit, MADV_DONTDUMP);
    syscall(SYS_madvise, file, limit, MADV_RANDOM); /* or the kernel reads ahead through the hole */
    reserved = 0;
    if (!reserve(file, sizeof *file))
        return false;
    *file = (struct header){"gdbdl-O", ORDERS_VERSION, getpid(), sizeof *file / 8, 0};
    header = file;
    add_program();
    return true;
}

/* With signals blocked, no handler can suspend a thread in here, or jump out of it. */
bool lock_record(void) {
    if (!recording || !buckets[BUCKETS])
        return false;
    int before = errno;
    uint64_t all = -1, signals;
    syscall(SYS_rt_sigprocmask, SIG_BLOCK, &all, &signals, sizeof all);
    real.pthread_mutex_lock(&guard);
    saved_errno = before;
    saved_signals = signals;
    if (recording && !header && !open_record()) {
        recording = false;
        if (parent)
            parent->gaps |= GAP_CHILD;
    }
    if (recording)
        return true;
    unlock_record();
    return false;
}

void unlock_record(void) {
    int before = saved_errno;
    uint64_t signals = saved_signals;
    real.pthread_mutex_unlock(&guard);
    syscall(SYS_rt_sigprocmask, SIG_SETMASK, &signals, NULL, sizeof signals);
    errno = before;
}

void *new_entry(size_t size) {
    size_t words = (size + 7) / 8;
    if (!recording)
        return NULL;
    if (!reserve(header, (header->end + words) * 8)) {
        header->gaps |= GAP_FULL;
        recording = false;
        return NULL;
    }
    struct entry *entry = entry_at(header->end);
    entry->words = words;
    header->end += words;
    return entry;
}

struct order *new_order(unsigned steps) {
    size_t size = sizeof(struct order) + steps * sizeof(struct step);
    ref spare = unused[size / 8];
    if (!spare || !recording)
        return new_entry(size);
    struct order *order = entry_at(spare);
    unused[size / 8] = order->thread;
    return order;
}

void publish_entry(struct entry *entry, enum kind kind, uint64_t key) {
    entry->kind = kind;
    if (key) {
        entry->key = key;
        entry->next = *bucket_of(key);
        *bucket_of(key) = ref_of(entry);
    }
}

void unlist_entry(struct entry *entry) {
    _Atomic ref *link = bucket_of(entry->key);
    while (*link != ref_of(entry))
        link = &((struct entry *)entry_at(*link))->next;
    *link = entry->next;
    entry->key = 0;
}

void remove_order(struct order *order) {
    unlist_entry(&order->entry);
    order->entry.kind = ENTRY_UNUSED;
    order->thread = unused[order->entry.words];
    unused[order->entry.words] = ref_of(order);
}

/* A raw clone runs no fork handlers, and its child must keep out of the parent's file. It finds the table wiped,
   and with it the word after the last bucket. */
static bool make_table(void) {
    if (!(buckets = map_pages(TABLE_SIZE)))
        return false;
    syscall(SYS_madvise, buckets, TABLE_SIZE, MADV_WIPEONFORK);
    buckets[BUCKETS] = true;
    return true;
}

/* Most children only call exec, so the file is left to the first lock. */
void restart_record(void) {
    if (!buckets)
        return;
    int before = errno;
    if (header) {
        parent = header;
        size_t page = getpagesize();
        if (limit > page)
            unmap_pages((char *)header + page, limit - page);
    }
    header = NULL;
    guard = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
    memset(unused, 0, sizeof unused);
    unmap_pages(buckets, TABLE_SIZE);
    recording = make_table();
    errno = before;
}

static const char *variable(char **environment, const char *prefix) {
    for (; environment && *environment; environment++)
        if (!strncmp(*environment, prefix, strlen(prefix)))
            return *environment + strlen(prefix);
    return "";
}

void orders_start(char **environment) {
    int before = errno;
    find_program();
    start_lifetimes();
    start_threads();
    const char *path = variable(environment, "GDBDL_ORDERS=");
    size_t megabytes = 0;
    for (const char *digit = variable(environment, "GDBDL_ORDERS_MB="); *digit >= '0' && *digit <= '9'; digit++)
        megabytes = megabytes * 10 + *digit - '0';
    if (megabytes)
        limit = megabytes << 20;
    if (*path && strlen(path) < sizeof folder && make_table()) {
        strcpy(folder, path);
        recording = true;
        if (lock_record()) /* makes the file now, before the program can change its root */
            unlock_record();
    }
    errno = before;
}
