// Near misses with QMutex.
// NEAR: order-inversion
// BUILD: -fPIC $(pkg-config --cflags --libs Qt5Core)
// WEIGHT: 0.15
#include <QMutex>
using Lock = QMutex;
enum { ANYONE_MAY_RELEASE = 1 };
static void take(Lock &lock) { lock.lock(); }
static bool try_take(Lock &lock) { return lock.tryLock(); }
static void give(Lock &lock) { lock.unlock(); }
static void read(Lock &lock) { lock.lock(); }
static void unread(Lock &lock) { lock.unlock(); }
#include "library_scenes.h"
