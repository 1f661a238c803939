/* Memory straight from the kernel. The recorder may be running inside malloc, so it never calls that. */
#ifndef GDBDL_ORDERS_PAGES_H
#define GDBDL_ORDERS_PAGES_H

#include <stddef.h>

/* Zeroed pages, or NULL. It leaves errno alone. */
void *map_pages(size_t size);
/* A file, shared and writable, or NULL. */
void *map_file(int fd, size_t size);
void unmap_pages(void *pages, size_t size);

#endif
