/* System calls are made raw: libc's wrappers are cancellation points, and other preloaded libraries replace them. */
#define _GNU_SOURCE
#include "store.h"

#undef LOCK_READ /* fcntl.h has one for flock() */
#include <fcntl.h>
#include <limits.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>

#include "pages.h"
#include "real.h"

#ifndef MADV_POPULATE_WRITE
#define MADV_POPULATE_WRITE 23
#endif
#ifndef MADV_WIPEONFORK
#define MADV_WIPEONFORK 18
#endif

#define MAX_GROWTH (64 << 10)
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

/* Claims disk space ahead of use, since a write to a mapping on a full disk is a SIGBUS. Linux before 5.14 cannot. */
static bool reserve(struct header *file, size_t size) {
    while (reserved < size) {
        size_t growth = !reserved ? (size_t)libc.getpagesize() : reserved < MAX_GROWTH ? reserved : MAX_GROWTH;
        if (reserved + growth > limit ||
            (syscall(SYS_madvise, (char *)file + reserved, growth, MADV_POPULATE_WRITE) && errno == EFAULT))
            return false;
        reserved += growth;
    }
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
    name = stpcpy(append_number(name, libc.getpid()), "-");
    for (unsigned attempt = 0;; attempt++) {
        stpcpy(append_number(name, attempt), ".orders");
        int fd = syscall(SYS_openat, AT_FDCWD, path, O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0644);
        if (fd >= 0 || errno != EEXIST)
            return fd;
    }
}

static void keep_within(int resource, unsigned parts) {
    struct { uint64_t soft, hard; } allowed;
    if (!syscall(SYS_prlimit64, 0, resource, NULL, &allowed) && allowed.soft / parts < limit)
        limit = allowed.soft / parts;
}

static bool make_file(void) {
    keep_within(RLIMIT_FSIZE, 1); /* to pass it is a SIGXFSZ */
    keep_within(RLIMIT_AS, 32);   /* the rest is the program's */
    int fd = create_file();
    if (fd < 0)
        return false;
    syscall(SYS_fchmod, fd, 0644); /* whatever the umask: the command may have become another user */
    syscall(SYS_flock, fd, LOCK_SH); /* lasts as long as the mapping, which tells gdbdl when the record is final */
    struct header *file = syscall(SYS_ftruncate, fd, limit) ? NULL : map_file(fd, limit);
    syscall(SYS_close, fd);
    if (!file)
        return false;
    syscall(SYS_madvise, file, limit, MADV_DONTDUMP);
    syscall(SYS_madvise, file, limit, MADV_RANDOM); /* or the kernel reads ahead through the hole */
    reserved = 0;
    if (!reserve(file, sizeof *file))
        return false;
    *file = (struct header){"gdbdl-O", ORDERS_VERSION, libc.getpid(), sizeof *file / 8, 0};
    header = file;
    return true;
}

bool open_store(void) {
    if (make_file())
        return true;
    recording = false;
    if (parent)
        parent->gaps |= GAP_CHILD;
    return false;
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

bool is_own_store(void) {
    return buckets[BUCKETS];
}

bool start_store(const char *path, size_t size) {
    if (strlen(path) >= sizeof folder || !make_table())
        return false;
    stpcpy(folder, path);
    if (size)
        limit = size;
    recording = true;
    return true;
}

void restart_store(void) {
    if (!buckets)
        return;
    if (header) {
        parent = header;
        size_t page = libc.getpagesize();
        if (limit > page)
            unmap_pages((char *)header + page, limit - page);
    }
    header = NULL;
    memset(unused, 0, sizeof unused);
    unmap_pages(buckets, TABLE_SIZE);
    recording = make_table();
}
