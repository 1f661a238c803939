// An update hook takes a mutex that another thread holds while it calls SQLite. Link with -lsqlite3.
// EXPECT: {"verdict": "deadlock", "cycles": [{"class": "mutex", "threads": ["post", "audit"]}], "blocked": [], "orphaned": []}
#include "stage.h"
#include <mutex>
#include <sqlite3.h>

static std::mutex cache;
static sqlite3 *db;
static volatile int done;

static void changed(void *, int, const char *, const char *, sqlite3_int64) {
    meet();
    std::lock_guard<std::mutex> guard(cache); // WAIT post
}

static void post(void *) {
    sqlite3_exec(db, "insert into t values(1)", 0, 0, 0); // HOLD post
    done = 1;
}

static void audit(void *) {
    std::lock_guard<std::mutex> guard(cache); // HOLD audit
    sqlite3_exec(db, "select * from t", 0, 0, 0); // WAIT audit
    done = 2;
}

int main(int argc, char **argv) {
    stage(argc, argv);
    sqlite3_open(":memory:", &db);
    sqlite3_exec(db, "create table t(x)", 0, 0, 0);
    sqlite3_update_hook(db, changed, 0);
    start("post", post, nullptr);
    start("audit", audit, nullptr);
    announce();
    for (;;) sleep(1);
}
