// Near misses with absl::Mutex.
// NEAR: order-inversion
// BUILD: $(pkg-config --libs absl_synchronization)
// WEIGHT: 0.25
#include <absl/synchronization/mutex.h>
using Lock = absl::Mutex;
enum { ANYONE_MAY_RELEASE = 0 };
static void take(Lock &lock) { lock.Lock(); }
static bool try_take(Lock &lock) { return lock.TryLock(); }
static void give(Lock &lock) { lock.Unlock(); }
static void read(Lock &lock) { lock.ReaderLock(); }
static void unread(Lock &lock) { lock.ReaderUnlock(); }
#include "library_scenes.h"
