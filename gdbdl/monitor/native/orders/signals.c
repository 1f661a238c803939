/* Records where condition variables are signalled. */
#define _GNU_SOURCE
#include "real.h"
#include "steps.h"

#define SIGNAL(name)                   \
    EXPORT int name(condition *cond) { \
        if (!HAS_REAL(name))           \
            return ENOSYS;             \
        note_signal(cond);             \
        return real.name(cond);        \
    }

SIGNAL(pthread_cond_signal)
SIGNAL(pthread_cond_broadcast)
SIGNAL(cnd_signal)
SIGNAL(cnd_broadcast)

#ifdef __x86_64__
SIGNAL(old_pthread_cond_signal)
SIGNAL(old_pthread_cond_broadcast)
AS_SUPERSEDED(pthread_cond_signal)
AS_SUPERSEDED(pthread_cond_broadcast)
#endif
