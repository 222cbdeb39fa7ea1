//! A digest of what a span holds, which is the same on all replicas that have applied the same entries.

use std::ops::ControlFlow;
use std::time::SystemTime;

use flotilla_proto::Span;
use rocksdb::ReadOptions;

use crate::garbage::is_outdated;
use crate::{Data, Result};

/// Each replica drops outdated data in its own time, so what is outdated by this is left out.
#[derive(Clone, Copy, Debug)]
pub struct Horizon {
    pub now: SystemTime,
    pub safe_point: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest {
    pub keys: u64,
    pub bytes: u64,
    pub crc32: u32,
}

impl Data {
    /// Later writes do not count once `on_progress` has been called, with the bytes read so far.
    /// `None` if it broke off.
    pub fn checksum(
        &self,
        span: &Span,
        horizon: Horizon,
        mut on_progress: impl FnMut(u64) -> ControlFlow<()>,
    ) -> Result<Option<Digest>> {
        let mut options = ReadOptions::default();
        options.fill_cache(false);
        options.set_iterate_range(&*span.start..&*span.end);
        let mut cursor = self.db.raw_iterator_opt(options);
        let (mut digest, mut hasher, mut read) = (Digest::default(), crc32fast::Hasher::new(), 0);
        let mut flow = on_progress(read);
        cursor.seek_to_first();
        while let Some((key, value)) = cursor.item().filter(|_| flow.is_continue()) {
            let bytes = (key.len() + value.len()) as u64;
            if !is_outdated(key, value, horizon.safe_point, || horizon.now) {
                (digest.keys, digest.bytes) = (digest.keys + 1, digest.bytes + bytes);
                for part in [key, value] {
                    hasher.update(&(part.len() as u32).to_be_bytes());
                    hasher.update(part);
                }
            }
            read += bytes;
            flow = on_progress(read);
            cursor.next();
        }
        self.noting_damage(cursor.status())?;
        Ok(flow.is_continue().then(|| Digest { crc32: hasher.finalize(), ..digest }))
    }
}
