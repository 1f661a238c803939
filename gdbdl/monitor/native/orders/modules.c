#define _GNU_SOURCE
#define _FILE_OFFSET_BITS 64
#include "modules.h"

#include "store.h"

#undef LOCK_READ /* fcntl.h has one for flock() */
#include <fcntl.h>
#include <limits.h>
#include <link.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include "real.h"

#ifndef SYS_newfstatat
#define SYS_newfstatat SYS_fstatat64
#endif

static struct extent program;

static int match_module(struct dl_phdr_info *info, size_t size, void *data) {
    (void)size;
    struct extent *sought = data, extent = {sought->address, info->dlpi_addr, UINTPTR_MAX, 0, info->dlpi_name};
    for (const ElfW(Phdr) *segment = info->dlpi_phdr; segment < info->dlpi_phdr + info->dlpi_phnum; segment++) {
        if (segment->p_type != PT_LOAD)
            continue;
        if (extent.start == UINTPTR_MAX)
            extent.start = extent.bias + segment->p_vaddr;
        extent.end = extent.bias + segment->p_vaddr + segment->p_memsz;
    }
    if (sought->address && (sought->address < extent.start || sought->address >= extent.end))
        return 0;
    *sought = extent;
    return 1;
}

struct extent find_module(uintptr_t address) {
    struct extent extent = {.address = address};
    if (address >= program.start && address < program.end)
        return program;
    if (libc._dl_find_object) {
        struct found_object found;
        if (libc._dl_find_object((void *)address, &found))
            return extent;
        return (struct extent){address, found.map->l_addr, (uintptr_t)found.start, (uintptr_t)found.end,
                               found.map->l_name};
    }
    libc.dl_iterate_phdr(match_module, &extent);
    return extent;
}

static uint64_t key_of(const struct extent *extent) {
    return mix(mix(ENTRY_MODULE, extent->start), extent->end);
}

/* The program is nameless, and the loader keeps a relative path as it was given. */
static void absolute_path(char path[PATH_MAX], const char *name) {
    long length = 0;
    if (!*name)
        length = syscall(SYS_readlinkat, AT_FDCWD, "/proc/self/exe", path, PATH_MAX - 1);
    else if (*name != '/' && (length = syscall(SYS_getcwd, path, PATH_MAX - 1)) > 0)
        path[length - 1] = '/';
    if (length < 0)
        length = 0;
    path[length] = 0;
    if (length + strlen(name) < PATH_MAX)
        stpcpy(path + length, name);
}

void add_module(const struct extent *extent) {
    static char path[PATH_MAX]; /* too much for a small stack */
    if (!extent->end || find_entry(key_of(extent)))
        return;
    absolute_path(path, extent->name);
    struct module *module = new_entry(sizeof *module + strlen(path) + 1);
    if (!module)
        return;
    module->bias = extent->bias;
    module->start = extent->start;
    module->end = extent->end;
    struct stat file;
    if (!syscall(SYS_newfstatat, AT_FDCWD, path, &file, 0)) {
        module->size = file.st_size;
        module->modified = file.st_mtim.tv_sec * 1000000000ull + file.st_mtim.tv_nsec;
    }
    stpcpy(module->path, path);
    publish_entry(&module->entry, ENTRY_MODULE, key_of(extent));
}

void find_program(void) {
    libc.dl_iterate_phdr(match_module, &program);
    program.name = ""; /* musl gives argv[0], which may be a bare name */
}

void add_program(void) {
    add_module(&program);
}
