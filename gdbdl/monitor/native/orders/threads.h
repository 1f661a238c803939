/* The record's entry for each thread. */
#ifndef GDBDL_ORDERS_THREADS_H
#define GDBDL_ORDERS_THREADS_H

#include <pthread.h>

#include "format.h"

/* The entry of the last thread that had this handle, or zero. */
ref thread_with_handle(pthread_t handle);
/* In a new thread: takes over the entry that its creator made. */
void become_thread(struct thread *thread);
/* In the child of a fork. */
void forget_own_thread(void);

/* The rest need the right to change the record. */

struct thread *new_thread(void);
/* The calling thread's entry, made if need be. */
ref own_thread(void);
/* Either a thread or its creator may be first to know its handle. The creator may enter it only if it is first:
   later, the thread can have ended and the handle be another's. */
void enter_handle(struct thread *thread, pthread_t handle);

#endif
