// A pipeline whose parallel stage contends for each kind of TBB mutex.
#include "service.h"
#include <oneapi/tbb/global_control.h>
#include <oneapi/tbb/mutex.h>
#include <oneapi/tbb/parallel_pipeline.h>
#include <oneapi/tbb/queuing_mutex.h>
#include <oneapi/tbb/rw_mutex.h>
#include <oneapi/tbb/spin_mutex.h>
#include <oneapi/tbb/spin_rw_mutex.h>
#include <oneapi/tbb/task_arena.h>

static tbb::rw_mutex table;
static tbb::mutex output;
static tbb::spin_mutex counters;
static tbb::spin_rw_mutex cache;
static tbb::queuing_mutex journal;

static int transform(int item) {
    tbb::rw_mutex::scoped_lock reading(table, item % 8 == 0);
    { tbb::spin_rw_mutex::scoped_lock held(cache, item % 2); usleep(50); }
    { tbb::queuing_mutex::scoped_lock held(journal); usleep(50); }
    tbb::mutex::scoped_lock writing(output);
    tbb::spin_mutex::scoped_lock counting(counters);
    usleep(500);
    return item;
}

static void run_pipeline() {
    int next = 0;
    auto produce = [&](tbb::flow_control &flow) { return next == 64 ? flow.stop(), 0 : next++; };
    tbb::parallel_pipeline(16, tbb::make_filter<void, int>(tbb::filter_mode::serial_in_order, produce) &
                                   tbb::make_filter<int, int>(tbb::filter_mode::parallel, &transform) &
                                   tbb::make_filter<int, void>(tbb::filter_mode::serial_in_order, [](int) {}));
}

int main() {
    tbb::global_control threads(tbb::global_control::max_allowed_parallelism, 6);
    tbb::task_arena arena(6);
    arena.execute(run_pipeline); // so that the idle program has its workers
    serve(1, [&](int, long) { arena.execute(run_pipeline); });
}
