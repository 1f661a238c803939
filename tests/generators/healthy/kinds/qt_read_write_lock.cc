// Near misses with QReadWriteLock.
// NEAR: order-inversion
// BUILD: -fPIC $(pkg-config --cflags --libs Qt5Core)
// WEIGHT: 0.15
#include <QReadWriteLock>
using Lock = QReadWriteLock;
enum { ANYONE_MAY_RELEASE = 1 };
static void take(Lock &lock) { lock.lockForWrite(); }
static bool try_take(Lock &lock) { return lock.tryLockForWrite(); }
static void give(Lock &lock) { lock.unlock(); }
static void read(Lock &lock) { lock.lockForRead(); }
static void unread(Lock &lock) { lock.unlock(); }
#include "library_scenes.h"
