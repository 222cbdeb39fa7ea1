// What Flotilla needs of RocksDB that its C API does not reach. src/native is the only caller.
//
// A function that can fail stores a message from malloc in `*error`, as RocksDB's C API does.

#include <rocksdb/c.h>
#include <rocksdb/convenience.h>
#include <rocksdb/db.h>
#include <rocksdb/sst_file_manager.h>
#include <rocksdb/sst_file_reader.h>
#include <rocksdb/sst_partitioner.h>
#include <rocksdb/table_properties.h>

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <memory>
#include <mutex>
#include <optional>
#include <set>
#include <string>
#include <string_view>

using rocksdb::Slice;
using rocksdb::Status;

// The C API's handles each start with the object that they wrap.
struct rocksdb_t {
  rocksdb::DB* rep;
};
struct rocksdb_options_t {
  rocksdb::Options rep;
};

// The keys at which compaction ends a file. A firm one always does. Another does as soon as the file
// is no longer small, so that many tiny ranges do not make as many tiny files.
struct Bounds {
  using Keys = std::multiset<std::string, std::less<>>;
  std::mutex lock;
  Keys ranges;
  Keys firm;
};

struct Table {
  explicit Table(const rocksdb::Options& options) : reader(options) {}
  rocksdb::SstFileReader reader;
  std::unique_ptr<rocksdb::Iterator> cursor;
  std::string current_key;
};

struct View {
  const char* data;
  size_t size;
};

struct TableEntry {
  bool valid;
  bool is_delete;
  View key;
  View value;
};

namespace {

constexpr uint64_t kSmallFileBytes = 256 << 10;
constexpr const char* kDeletedSpans = "flotilla.deleted-spans";
constexpr size_t kMaxDeletedSpansBytes = 64 << 10;

Slice ToSlice(View view) { return {view.data, view.size}; }

bool Failed(const Status& status, char** error) {
  if (!status.ok()) {
    *error = strdup(status.ToString().c_str());
  }
  return !status.ok();
}

// Whether one of the keys is above `low` and at or below `high`.
bool Separates(const Bounds::Keys& keys, const Slice& low, const Slice& high) {
  auto next = keys.upper_bound(low.ToStringView());
  return next != keys.end() && Slice(*next).compare(high) <= 0;
}

class Partitioner : public rocksdb::SstPartitioner {
 public:
  explicit Partitioner(std::shared_ptr<Bounds> bounds) : bounds_(std::move(bounds)) {}
  const char* Name() const override { return "FlotillaRanges"; }

  rocksdb::PartitionerResult ShouldPartition(const rocksdb::PartitionerRequest& request) override {
    const Slice& previous = *request.prev_user_key;
    const Slice& current = *request.current_user_key;
    const bool is_firm = PassBounds(previous, current);
    const bool is_due = is_shared_ && request.current_output_file_size >= kSmallFileBytes;
    if (is_firm || (is_due && previous != current)) {
      is_shared_ = false;
      return rocksdb::kRequired;
    }
    return rocksdb::kNotRequired;
  }

  bool CanDoTrivialMove(const Slice& smallest, const Slice& largest) override {
    const std::lock_guard guard(bounds_->lock);
    return !Separates(bounds_->ranges, smallest, largest) && !Separates(bounds_->firm, smallest, largest);
  }

 private:
  // Notes the bounds between two keys, and returns whether one is firm.
  bool PassBounds(const Slice& previous, const Slice& current) {
    if (!next_bound_ || current.compare(*next_bound_) < 0) {
      return false;
    }
    const std::lock_guard guard(bounds_->lock);
    next_bound_.reset();
    for (const Bounds::Keys* keys : {&bounds_->ranges, &bounds_->firm}) {
      auto next = keys->upper_bound(current.ToStringView());
      if (next != keys->end() && (!next_bound_ || *next < *next_bound_)) {
        next_bound_ = *next;
      }
    }
    is_shared_ = is_shared_ || Separates(bounds_->ranges, previous, current);
    return Separates(bounds_->firm, previous, current);
  }

  std::shared_ptr<Bounds> bounds_;
  // The file has reached a range's bound. It cannot be linked if it goes on, so it ends at the first chance.
  bool is_shared_ = false;
  // Keys below this one need no look at the bounds.
  std::optional<std::string> next_bound_ = "";
};

class PartitionerFactory : public rocksdb::SstPartitionerFactory {
 public:
  explicit PartitionerFactory(std::shared_ptr<Bounds> bounds) : bounds_(std::move(bounds)) {}
  const char* Name() const override { return "FlotillaRanges"; }

  std::unique_ptr<rocksdb::SstPartitioner> CreatePartitioner(
      const rocksdb::SstPartitioner::Context& /*context*/) const override {
    return std::make_unique<Partitioner>(bounds_);
  }

 private:
  std::shared_ptr<Bounds> bounds_;
};

// No reader shows a file's range tombstones, so they are listed in a property as the file is written:
// the two bounds of each, every bound after its length in two bytes. A list too long is left out.
class DeletedSpans : public rocksdb::TablePropertiesCollector {
 public:
  const char* Name() const override { return kDeletedSpans; }

  Status AddUserKey(const Slice& key, const Slice& value, rocksdb::EntryType type,
                    rocksdb::SequenceNumber /*sequence*/, uint64_t /*file_size*/) override {
    if (type == rocksdb::kEntryRangeDeletion && list_.size() < kMaxDeletedSpansBytes) {
      for (const Slice& bound : {key, value}) {
        list_.push_back(static_cast<char>(bound.size() >> 8));
        list_.push_back(static_cast<char>(bound.size()));
        list_.append(bound.ToStringView());
      }
    }
    return Status::OK();
  }

  Status Finish(rocksdb::UserCollectedProperties* properties) override {
    if (!list_.empty() && list_.size() < kMaxDeletedSpansBytes) {
      properties->emplace(kDeletedSpans, list_);
    }
    return Status::OK();
  }

  // So that the space of the deleted keys comes back soon.
  bool NeedCompact() const override { return !list_.empty(); }

  rocksdb::UserCollectedProperties GetReadableProperties() const override { return {}; }

 private:
  std::string list_;
};

class DeletedSpansFactory : public rocksdb::TablePropertiesCollectorFactory {
 public:
  const char* Name() const override { return kDeletedSpans; }

  rocksdb::TablePropertiesCollector* CreateTablePropertiesCollector(Context /*context*/) override {
    return new DeletedSpans();
  }
};

bool TakeBound(std::string_view& list, Slice& bound) {
  if (list.size() < 2) {
    return false;
  }
  const size_t size = static_cast<size_t>(static_cast<uint8_t>(list[0])) << 8 | static_cast<uint8_t>(list[1]);
  if (list.size() < 2 + size) {
    return false;
  }
  bound = list.substr(2, size);
  list.remove_prefix(2 + size);
  return true;
}

// Describes the entry under the cursor, or under the first later key if `skip_current_key` is set.
TableEntry Settle(Table* table, bool skip_current_key, char** error) {
  for (; table->cursor->Valid(); table->cursor->Next()) {
    rocksdb::ParsedEntryInfo parsed;
    if (Failed(table->reader.ParseTableIteratorKey(table->cursor->key(), &parsed), error)) {
      return {};
    }
    if (skip_current_key && parsed.user_key == table->current_key) {
      continue;
    }
    if (parsed.type != rocksdb::kEntryPut && parsed.type != rocksdb::kEntryDelete) {
      Failed(Status::Corruption("an entry is neither a put nor a delete"), error);
      return {};
    }
    table->current_key = parsed.user_key.ToStringView();
    const Slice value = table->cursor->value();
    return {true,
            parsed.type == rocksdb::kEntryDelete,
            {table->current_key.data(), table->current_key.size()},
            {value.data(), value.size()}};
  }
  Failed(table->cursor->status(), error);
  return {};
}

}  // namespace

extern "C" {

std::shared_ptr<Bounds>* flotilla_bounds_create() {
  return new std::shared_ptr<Bounds>(std::make_shared<Bounds>());
}

void flotilla_bounds_destroy(std::shared_ptr<Bounds>* bounds) { delete bounds; }

void flotilla_bounds_change(const std::shared_ptr<Bounds>* bounds, View key, bool firm, bool add) {
  const std::lock_guard guard((*bounds)->lock);
  Bounds::Keys& keys = firm ? (*bounds)->firm : (*bounds)->ranges;
  if (add) {
    keys.emplace(key.data, key.size);
  } else if (auto found = keys.find(ToSlice(key).ToStringView()); found != keys.end()) {
    keys.erase(found);
  }
}

void flotilla_prepare_for_linking(rocksdb_options_t* options, const std::shared_ptr<Bounds>* bounds) {
  options->rep.sst_partitioner_factory = std::make_shared<PartitionerFactory>(*bounds);
  options->rep.table_properties_collector_factories.push_back(std::make_shared<DeletedSpansFactory>());
}

// The C API's version takes `end` as inclusive, and would delete the next range's first key.
// RocksDB's limit on space would fail flushes too. So it is set out of reach, and the headroom that
// only compactions must leave takes up the difference.
void flotilla_limit_compactions(rocksdb_t* db, uint64_t bytes) {
  constexpr uint64_t kOutOfReach = uint64_t{1} << 62;
  const auto files = db->rep->GetDBOptions().sst_file_manager;
  const uint64_t allowed = files->GetTotalSize() + std::min(bytes, kOutOfReach / 2);
  files->SetCompactionBufferSize(kOutOfReach - allowed);
  files->SetMaxAllowedSpaceUsage(kOutOfReach);
}

void flotilla_delete_files(rocksdb_t* db, View start, View end, char** error) {
  const Slice first = ToSlice(start);
  const Slice limit = ToSlice(end);
  Failed(rocksdb::DeleteFilesInRange(db->rep, db->rep->DefaultColumnFamily(), &first, &limit, false), error);
}

Table* flotilla_table_open(const rocksdb_options_t* options, const char* path, char** error) {
  auto table = std::make_unique<Table>(options->rep);
  if (Failed(table->reader.Open(path), error)) {
    return nullptr;
  }
  table->cursor = table->reader.NewTableIterator();
  return table.release();
}

void flotilla_table_destroy(Table* table) { delete table; }

void flotilla_table_verify(Table* table, char** error) {
  rocksdb::ReadOptions options;
  options.fill_cache = false;
  options.readahead_size = 256 << 10;
  if (!Failed(table->reader.VerifyChecksum(options), error) &&
      table->reader.GetTableProperties()->num_merge_operands > 0) {
    Failed(Status::Corruption("the file holds merge operands"), error);
  }
}

bool flotilla_table_is_from_writer(const Table* table) {
  return table->reader.GetTableProperties()->user_collected_properties.count(
             "rocksdb.external_sst_file.version") > 0;
}

// Whether a range tombstone of the file may reach into the span.
bool flotilla_table_deletes_within(const Table* table, View start, View end) {
  const auto properties = table->reader.GetTableProperties();
  const auto found = properties->user_collected_properties.find(kDeletedSpans);
  if (found == properties->user_collected_properties.end()) {
    return properties->num_range_deletions > 0;
  }
  for (std::string_view list = found->second; !list.empty();) {
    Slice from;
    Slice until;
    if (!TakeBound(list, from) || !TakeBound(list, until) ||
        (from.compare(ToSlice(end)) < 0 && ToSlice(start).compare(until) < 0)) {
      return true;
    }
  }
  return false;
}

bool flotilla_table_has_range_deletes(const Table* table) {
  return table->reader.GetTableProperties()->num_range_deletions > 0;
}

TableEntry flotilla_table_seek(Table* table, View key, char** error) {
  // The cursor takes an internal key. This suffix, a put at the highest sequence number, sorts first.
  std::string target(key.data, key.size);
  target.append("\x01\xff\xff\xff\xff\xff\xff\xff");
  table->cursor->Seek(target);
  return Settle(table, false, error);
}

TableEntry flotilla_table_seek_to_last(Table* table, char** error) {
  table->cursor->SeekToLast();
  return Settle(table, false, error);
}

// Passes over the older versions of the current key.
TableEntry flotilla_table_next_key(Table* table, char** error) {
  if (table->cursor->Valid()) {
    table->cursor->Next();
  }
  return Settle(table, true, error);
}

}  // extern "C"
