/* Preloaded, this hides /proc/PID/task/TID/syscall, which gVisor and some kernels lack. */
#define _GNU_SOURCE
#include <errno.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

int openat64(int folder, const char *path, int flags, int mode) {
    const char *name = strrchr(path, '/');
    if (name && !strcmp(name, "/syscall")) return errno = ENOENT, -1;
    return syscall(SYS_openat, folder, path, flags, mode);
}
