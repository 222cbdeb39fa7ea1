//! `flotilla backup` and `flotilla restore`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use flotilla_backup::{Restored, Taken};
use flotilla_proto::units::rounded_size;
use serde_json::json;
use tokio::task::block_in_place;

use super::options::Common;
use super::output::{count, warn};
use super::progress::Indicator;

#[derive(Args)]
pub struct Folder {
    /// The backup's folder, on this machine
    dir: PathBuf,
}

impl Folder {
    pub fn back_up(self, common: &Common) -> Result<()> {
        let (admin, indicator) = (common.admin()?, Indicator::new("starting"));
        let Taken { timestamp, files, bytes, copied_bytes, transferred_bytes, replaced } =
            block_in_place(|| flotilla_backup::take(&admin, &self.dir, |step| indicator.update(step)))?;
        drop(indicator);
        for file in &replaced {
            warn(&format!("{file:?} of the previous backup was damaged or missing; the new one is whole"));
        }
        let [size, copied] = [bytes, copied_bytes].map(rounded_size);
        common.print(
            &json!({
                "timestamp": timestamp,
                "files": files,
                "bytes": bytes,
                "copied_bytes": copied_bytes,
                "transferred_bytes": transferred_bytes,
                "replaced_files": replaced.len(),
            }),
            &format!(
                "Backed up at timestamp {timestamp}: {size} in {}; copied {copied}.",
                count(files, "file")
            ),
        )
    }

    pub fn restore(self, common: &Common) -> Result<()> {
        let (admin, indicator) = (common.admin()?, Indicator::new("starting"));
        let Restored { timestamp, keys, bytes } =
            block_in_place(|| flotilla_backup::restore(&admin, &self.dir, |step| indicator.update(step)))?;
        drop(indicator);
        common.print(
            &json!({"timestamp": timestamp, "keys": keys, "bytes": bytes}),
            &format!(
                "Restored {} ({}) as of timestamp {timestamp}.",
                count(keys, "key"),
                rounded_size(bytes)
            ),
        )
    }
}
