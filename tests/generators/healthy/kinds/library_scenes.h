/* Near misses with a library's lock. The kind defines Lock, and take, try_take, give, read and unread for it. */
// VARY SCENE: slow_holder | slow_readers | backs_off | read_then_write | handed_over
#define scene_body GLUE(scene_, SCENE)

static Lock first, second;

static void forwards() { take(first), meet(), take(second), give(second), give(first); }

static void scene_slow_holder() {
    expect(3), start(forwards);
    start([] { take(second), meet(), linger(), give(second); });
    meet(), ready();
}
static void scene_slow_readers() {
    expect(3);
    start([] { read(first), meet(), linger(), unread(first); });
    start([] { read(second), meet(), read(first), unread(first), unread(second); });
    meet();
    start([] { take(second), give(second); }), start([] { take(first), give(first); }), ready();
}
static void scene_backs_off() {
    expect(3), start(forwards);
    start([] {
        take(second), meet();
        for (long end = now() + milliseconds; now() < end; usleep(10000))
            if (try_take(first)) abort();
        give(second);
    });
    meet(), ready();
}
static void scene_read_then_write() {
    read(first), unread(first), expect(2);
    start([] { read(first), meet(), linger(), unread(first); });
    meet(), ready();
    take(first), give(first);
}
/* A lock that any thread may release is a signal. The rest have a slow holder. */
static void scene_handed_over() {
    if (!ANYONE_MAY_RELEASE) return scene_slow_holder();
    take(first);
    start([] { later([] { give(first); }); });
    ready();
    take(first), give(first);
}
static void scene() { scene_body(); }
