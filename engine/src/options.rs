//! How RocksDB is laid out and tuned.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use rocksdb::compaction_filter::Decision;
use rocksdb::{
    BlockBasedOptions, Cache, ColumnFamilyDescriptor, DBCompressionType, DataBlockIndexType, LogLevel,
    Options, ReadOptions, ReadTier,
};

use crate::native::Bounds;
use crate::{MemoryBudget, garbage};

/// The keys of every table.
pub(crate) const DATA: &str = "default";
/// Each range's state, and the node's identity.
pub(crate) const STATE: &str = "state";

const MIB: usize = 1 << 20;

/// Small, so that little of a range shares a file with its neighbours.
const FILE_BYTES: u64 = 8 << 20;
pub(crate) const LAST_LEVEL: i32 = 6;
pub(crate) const LEVEL_0_CROWDED: u64 = 12;
/// RocksDB slows writes down at either of these.
pub(crate) const LEVEL_0_SLOWDOWN: u64 = 20;
pub(crate) const PENDING_BYTES_SLOWDOWN: u64 = 64 << 30;

pub(crate) fn database() -> Options {
    let mut options = Options::default();
    options.create_if_missing(true);
    options.create_missing_column_families(true);
    options.set_atomic_flush(true);
    // Or a read could be the one to free a flushed memtable, and to delete files.
    options.set_avoid_unnecessary_blocking_io(true);
    // One thread does nearly all the writing.
    options.set_allow_concurrent_memtable_write(false);
    options.set_max_background_jobs(
        std::thread::available_parallelism().map_or(2, |n| n.get().clamp(2, 8)) as i32
    );
    // Spreads the cost of syncing a new file, so that the log's syncs do not queue behind it.
    options.set_bytes_per_sync(MIB as u64);
    options.set_log_level(LogLevel::Warn);
    options.set_keep_log_file_num(3);
    options.set_max_log_file_size(16 * MIB);
    options
}

/// What the free space on the disk asks for.
#[derive(Clone, Copy)]
pub(crate) struct Fit {
    pub largest_memtable: usize,
    /// No compaction may start before their size has been limited.
    pub is_paused: bool,
}

pub(crate) fn families(
    bounds: &Bounds,
    safe_point: Arc<AtomicU64>,
    fit: Fit,
    memory: MemoryBudget,
) -> [ColumnFamilyDescriptor; 2] {
    let mut data = data_files();
    let mut table = table_format();
    let cache = Cache::new_hyper_clock_cache(memory.block_cache(), 0);
    table.set_block_cache(&cache);
    // Otherwise memory would grow with the data.
    table.set_cache_index_and_filter_blocks(true);
    table.set_pin_l0_filter_and_index_blocks_in_cache(true);
    data.set_block_based_table_factory(&table);
    bounds.apply_to(&mut data);
    data.set_num_levels(LAST_LEVEL + 1);
    // Level 0 is soon rewritten, so compressing it gains little. And as its files differ from the
    // others, none is moved down as it is, which would skip the cut at range bounds.
    data.set_compression_per_level(&[DBCompressionType::None, DBCompressionType::Lz4]);
    // Nodes that take the same writes would otherwise all flush, and all compact, at the same moments.
    let largest = memory.memtable().min(fit.largest_memtable);
    let memtable = fastrand::usize(largest / 3 * 2..=largest);
    data.set_write_buffer_size(memtable);
    data.set_max_bytes_for_level_base(4 * largest as u64);
    data.set_disable_auto_compactions(fit.is_paused);
    // Spares most gets the walk through each memtable.
    data.set_memtable_whole_key_filtering(true);
    data.set_memtable_prefix_bloom_ratio(0.005);
    data.set_max_write_buffer_number(4);
    data.set_level_zero_slowdown_writes_trigger(LEVEL_0_SLOWDOWN as i32);
    data.set_soft_pending_compaction_bytes_limit(PENDING_BYTES_SLOWDOWN as usize);
    data.set_target_file_size_base(FILE_BYTES);
    data.set_compaction_filter("garbage", move |_level, key: &[u8], value: &[u8]| {
        if garbage::may_drop(key, value, safe_point.load(Ordering::SeqCst)) {
            Decision::Remove
        } else {
            Decision::Keep
        }
    });

    let (mut state, mut table) = (Options::default(), BlockBasedOptions::default());
    table.set_block_cache(&cache);
    state.set_block_based_table_factory(&table);
    state.set_write_buffer_size(memtable / 2);
    state.set_max_write_buffer_number(4);
    state.set_compression_type(DBCompressionType::Lz4);
    [ColumnFamilyDescriptor::new(DATA, data), ColumnFamilyDescriptor::new(STATE, state)]
}

/// The options that decide what a data file looks like, whoever writes it.
pub(crate) fn data_files() -> Options {
    let mut options = Options::default();
    options.set_compression_type(DBCompressionType::Lz4);
    options.set_block_based_table_factory(&table_format());
    options
}

/// For reading one file from end to end, outside any database.
pub(crate) fn lone_file() -> Options {
    let (mut options, mut table) = (Options::default(), BlockBasedOptions::default());
    table.disable_cache();
    options.set_block_based_table_factory(&table);
    options.set_advise_random_on_open(false);
    options
}

pub(crate) fn checkpoint() -> (Options, [ColumnFamilyDescriptor; 2]) {
    let mut options = lone_file();
    // A bound makes RocksDB open files as they are read, and a snapshot reads few of them.
    options.set_max_open_files(64);
    options.set_skip_stats_update_on_db_open(true);
    options.set_log_level(LogLevel::Warn);
    (options, [DATA, STATE].map(|name| ColumnFamilyDescriptor::new(name, lone_file())))
}

pub(crate) fn reading(tier: ReadTier) -> ReadOptions {
    let mut options = ReadOptions::default();
    options.set_read_tier(tier);
    options
}

fn table_format() -> BlockBasedOptions {
    let mut table = BlockBasedOptions::default();
    table.set_bloom_filter(10.0, false);
    // With these, a get touches a few places in its block, where it would walk through half of it.
    table.set_data_block_index_type(DataBlockIndexType::BinaryAndHash);
    table.set_block_restart_interval(4);
    table
}
