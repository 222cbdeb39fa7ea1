//! Takes a backup. It goes through the key space by spans, so ranges may change under it.

mod comparison;
mod range;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use flotilla_client::{Admin, Progress, RangeCopy};
use flotilla_proto::Span;
use flotilla_proto::backup::{Hold, Manifest, Part};
use flotilla_proto::units::rounded_size;
use parking_lot::Mutex;

use crate::folder::Folder;
use crate::job::Job;
use crate::manifest::{Backup, files_of};
use crate::{Error, HOLD, Result, user_keys};

/// So many renewals of the hold fit into one's length.
const RENEWALS: u32 = 10;

pub struct Taken {
    pub timestamp: u64,
    /// Of the whole backup.
    pub files: u64,
    pub bytes: u64,
    /// Of the files that this run has written.
    pub copied_bytes: u64,
    /// Of the messages to and from the cluster that did the copying.
    pub transferred_bytes: u64,
    /// Files of the previous backup that were damaged, and whose keys have been copied afresh.
    pub replaced: Vec<PathBuf>,
}

struct Taker<'a> {
    job: &'a Job<'a>,
    timestamp: u64,
    /// They cover all keys. One without layers has to be copied whole.
    earlier: Vec<Part>,
    ranges: AtomicU64,
    copied_bytes: AtomicU64,
    transferred_bytes: AtomicU64,
}

/// It blocks, and needs a multi-thread runtime around it. A failure leaves the folder's backup as it was.
pub fn take(admin: &Admin, dir: &Path, report: impl Fn(Progress) + Sync) -> Result<Taken> {
    // Also learns the other nodes' addresses, for when this one fails.
    let cluster = tokio::runtime::Handle::current().block_on(admin.stay_in_cluster())?;
    let job = Job::new(admin, Folder::for_writing(dir)?, &report);
    let previous = job.folder.backup()?;
    if previous.as_ref().is_some_and(|previous| previous.moment.cluster != cluster) {
        return Err(Error::OtherCluster { dir: dir.to_owned() });
    }
    job.folder.sweep(previous.as_ref())?;
    let (earlier, replaced) = sound_parts(&job, previous)?;

    let timestamp = job.retrying(|| job.call(admin.begin_backup()))?.timestamp;
    let [ranges, copied_bytes, transferred_bytes] = Default::default();
    let taker = Taker { job: &job, timestamp, earlier, ranges, copied_bytes, transferred_bytes };
    let renewing = job.runtime.spawn(keep_holding(admin.clone(), timestamp));
    let parts = taker.copy_all();
    renewing.abort();
    let release = || job.call(admin.hold_backup(Hold { timestamp, release: true }));
    let parts = parts.inspect_err(|_| drop(release()))?;
    // The safe point only rises. So if this succeeds, no copy has missed a version for being collected.
    let moment = job.retrying(release)?;

    job.step("writing the manifest");
    let backup = job.folder.commit(&Manifest { moment: Some(moment), parts })?;
    job.folder.sweep(Some(&backup))?;
    Ok(Taken {
        timestamp,
        files: backup.files().len() as u64,
        bytes: backup.bytes(),
        copied_bytes: taker.copied_bytes.into_inner(),
        transferred_bytes: taker.transferred_bytes.into_inner(),
        replaced,
    })
}

/// A damaged file must not be carried into the next backup. Returns those too.
fn sound_parts(job: &Job, previous: Option<Backup>) -> Result<(Vec<Part>, Vec<PathBuf>)> {
    let Some(mut previous) = previous else {
        let Span { start, end } = user_keys();
        return Ok((vec![Part { start, end, ..Part::default() }], Vec::new()));
    };
    let damaged = Mutex::new(BTreeMap::new());
    job.verify(&previous, |file, _| {
        damaged.lock().insert(file.sha256.clone(), job.folder.path(file));
        Ok(())
    })?;
    let damaged = damaged.into_inner();
    for part in &mut previous.parts {
        if files_of(part).any(|file| damaged.contains_key(&file.sha256)) {
            part.layers.clear();
        }
    }
    Ok((previous.parts, damaged.into_values().collect()))
}

/// Should the hold lapse and that matter, the release says so.
async fn keep_holding(admin: Admin, timestamp: u64) {
    loop {
        tokio::time::sleep(HOLD / RENEWALS).await;
        let _ = admin.hold_backup(Hold { timestamp, release: false }).await;
    }
}

impl Taker<'_> {
    fn copy_all(&self) -> Result<Vec<Part>> {
        let job = self.job;
        job.step("waiting for transactions that are committing");
        job.retrying(|| job.call(job.admin.await_commits(self.timestamp)))?;

        let (mut unclaimed, parts) = (user_keys(), Mutex::new(Vec::new()));
        let claim = || -> Result<Option<RangeCopy>> {
            if unclaimed.is_empty() {
                return Ok(None);
            }
            let copy = job.retrying(|| self.open(&unclaimed))?;
            unclaimed.start = copy.span().end.clone();
            Ok(Some(copy))
        };
        job.in_parallel(claim, |copy| self.copy_span(copy).map(|copied| parts.lock().extend(copied)))?;
        let mut parts = parts.into_inner();
        parts.sort_unstable_by(|one, other| one.start.cmp(&other.start));
        Ok(parts)
    }

    fn open(&self, span: &Span) -> Result<RangeCopy> {
        self.job.call(self.job.admin.copy_range(span, self.timestamp))
    }

    /// Sees to the whole span of a range, which after a failure may have become several.
    fn copy_span(&self, copy: RangeCopy) -> Result<Vec<Part>> {
        let (mut rest, mut opened, mut parts) = (copy.span().clone(), Some(copy), Vec::new());
        while !rest.is_empty() {
            self.job.retrying(|| {
                let copy = opened.take().map_or_else(|| self.open(&rest), Ok)?;
                let end = copy.span().end.clone();
                parts.extend(range::copy(self, copy)?);
                rest.start = end;
                Ok(())
            })?;
            self.ranges.fetch_add(1, Relaxed);
        }
        Ok(parts)
    }

    fn note_transfer(&self, bytes: usize) {
        let bytes = rounded_size(self.transferred_bytes.fetch_add(bytes as u64, Relaxed) + bytes as u64);
        self.job.step(format!("copying: {} ranges done, {bytes} transferred", self.ranges.load(Relaxed)));
    }
}
