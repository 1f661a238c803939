// Near misses with oneTBB's rw_mutex.
// NEAR: order-inversion
// BUILD: -ltbb
// WEIGHT: 0.25
#include <oneapi/tbb/rw_mutex.h>
using Lock = tbb::rw_mutex;
enum { ANYONE_MAY_RELEASE = 1 };
static void take(Lock &lock) { lock.lock(); }
static bool try_take(Lock &lock) { return lock.try_lock(); }
static void give(Lock &lock) { lock.unlock(); }
static void read(Lock &lock) { lock.lock_shared(); }
static void unread(Lock &lock) { lock.unlock_shared(); }
#include "library_scenes.h"
