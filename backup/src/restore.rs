//! Writes a backup's records into an empty cluster, through the logs of whatever ranges that has.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use flotilla_client::{Admin, Progress};
use flotilla_proto::backup::{Part, Record, Restore, RestoreBatch};
use flotilla_proto::units::rounded_size;

use crate::folder::Folder;
use crate::job::Job;
use crate::{Error, Result};

const BATCH_BYTES: usize = 512 << 10;

pub struct Restored {
    pub timestamp: u64,
    pub keys: u64,
    /// Of the stored keys and values, before compression.
    pub bytes: u64,
}

/// It blocks, and needs a multi-thread runtime around it. It may be repeated after any failure.
pub fn restore(admin: &Admin, dir: &Path, report: impl Fn(Progress) + Sync) -> Result<Restored> {
    let job = Job::new(admin, Folder::for_reading(dir)?, &report);
    let backup = job.folder.backup()?.ok_or_else(|| Error::NoBackup { dir: dir.to_owned() })?;
    // Fails early on a wrong address, and learns the other nodes' for when this one fails.
    job.call(admin.stay_in_cluster())?;
    job.verify(&backup, |_, fault| Err(fault))?;

    job.step("checking that the cluster is empty");
    let restore = Restore { backup: backup.id.clone(), moment: Some(backup.moment.clone()) };
    job.retrying(|| job.call(admin.begin_restore(&restore)))?;
    let (keys, bytes) = (AtomicU64::new(0), AtomicU64::new(0));
    let write = |records: Vec<Record>, size: usize| -> Result<()> {
        let batch = RestoreBatch { backup: backup.id.clone(), records };
        job.retrying(|| job.call(admin.restore_batch(&batch)))?;
        keys.fetch_add(batch.records.len() as u64, Relaxed);
        bytes.fetch_add(size as u64, Relaxed);
        job.step(format!("restored {} keys, {}", keys.load(Relaxed), rounded_size(bytes.load(Relaxed))));
        Ok(())
    };
    let restore_part = |part: &Part| {
        let (mut records, mut size) = (Vec::new(), 0);
        job.folder.read(part, |key, value| {
            records.push(Record { key: Bytes::copy_from_slice(key), value: Bytes::copy_from_slice(value) });
            size += key.len() + value.len();
            if size < BATCH_BYTES {
                Ok(())
            } else {
                write(std::mem::take(&mut records), std::mem::take(&mut size))
            }
        })?;
        if records.is_empty() { Ok(()) } else { write(records, size) }
    };
    let mut parts = backup.parts.iter();
    job.in_parallel(|| Ok(parts.next()), restore_part)?;
    job.retrying(|| job.call(admin.finish_restore(&restore)))?;
    Ok(Restored { timestamp: backup.moment.timestamp, keys: keys.into_inner(), bytes: bytes.into_inner() })
}
