// Small memtables keep RocksDB flushing, compacting and stalling its writers.
#include "service.h"
#include <memory>
#include <rocksdb/db.h>

int main() {
    rocksdb::DB *db;
    rocksdb::Options options;
    options.create_if_missing = true;
    options.write_buffer_size = 256 << 10;
    options.IncreaseParallelism(4);
    if (!rocksdb::DB::Open(options, "database", &db).ok()) return 1;
    serve(8, [&](int client, long turn) {
        std::string key = std::to_string(turn * 7919 % 20000), value(200, 'a' + client);
        if (client < 5) db->Put({}, key, value);
        else if (client < 7) db->Get({}, key, &value);
        else std::unique_ptr<rocksdb::Iterator>(db->NewIterator({}))->Seek(key);
    });
}
