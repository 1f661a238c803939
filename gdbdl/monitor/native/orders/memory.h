/* Notices memory being given back, which ends the locks that lie in it. */
#ifndef GDBDL_ORDERS_MEMORY_H
#define GDBDL_ORDERS_MEMORY_H

/* Once, at the start. */
void start_watching_memory(void);

#endif
