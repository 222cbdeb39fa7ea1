//! Size limits that nodes enforce and clients plan around.

pub const MAX_KEY_BYTES: usize = 8 << 10;
pub const MAX_VALUE_BYTES: usize = 8 << 20;
/// The keys and values of one write request, which become one log entry.
pub const MAX_WRITE_BYTES: usize = 32 << 20;
/// The keys in one batch request, or the spans in one batch scan.
pub const MAX_BATCH_KEYS: usize = 1 << 18;
/// The keys and values in the reply to one read.
pub const MAX_READ_BYTES: usize = 128 << 20;
/// One gRPC message to a node. Well above the other limits, so that they give the clearer error.
pub const MAX_REQUEST_BYTES: usize = 64 << 20;
/// One gRPC message from a node.
pub const MAX_REPLY_BYTES: usize = 2 * MAX_READ_BYTES;
/// Terms, indexes and versions from the network stay below this, so that counting on cannot overflow.
pub const MAX_COUNTER: u64 = 1 << 62;
/// A bound of the raw and txn tables that is never merged away. The Rust TiKV client starts over when
/// a raw scan reaches the last range, so no likely key is left in that one.
pub const LAST_BOUND: &[u8] = &[0xff; 4];
