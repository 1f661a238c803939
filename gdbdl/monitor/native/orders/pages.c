#define _GNU_SOURCE
#include "pages.h"

#include <sys/mman.h>
#include <sys/syscall.h>

#include "real.h"

#ifndef SYS_mmap2
#define SYS_mmap2 SYS_mmap
#endif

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

void *map_file(int fd, size_t size) {
    return map(size, MAP_SHARED, fd);
}

void unmap_pages(void *pages, size_t size) {
    syscall(SYS_munmap, pages, size);
}
