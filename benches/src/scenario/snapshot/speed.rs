//! An unthrottled transfer against a plain copy on the same disk.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::time::Instant;

use anyhow::{Result, ensure};

use super::{Pair, Snapshot};
use crate::scenario::findings::{Case, Target, Unit};

const BUFFER_BYTES: usize = 1 << 20;

#[derive(Clone, Copy)]
enum Way {
    AddReplica,
    PlainCopy,
}

pub async fn measure(flags: &Snapshot, pair: Pair, case: &mut Case) -> Result<Pair> {
    case.note("add-replica against reading, writing and syncing as many bytes of the sender's tables.");
    pair.cluster.set("snapshot.rate", 0).await?;
    let mut last_sent = 0;
    for way in flags.common.alternate([Way::AddReplica, Way::PlainCopy]) {
        match way {
            Way::AddReplica => {
                let transfer = pair.copy(pair.range()).await?.of_churned_range()?;
                last_sent = transfer.sent_bytes as usize;
                case.record("add_replica.bytes", Unit::Bytes, transfer.sent_bytes);
                case.record("add_replica.time", Unit::Seconds, transfer.time.as_secs_f64());
                pair.remove_copy(pair.range()).await?;
            }
            Way::PlainCopy => {
                let tables = pair.sender().table_files()?;
                let (mut copy, started) = (tempfile::tempfile_in(&pair.cluster.folder)?, Instant::now());
                copy_bytes(&tables, &mut copy, last_sent)?;
                copy.sync_all()?;
                let time = started.elapsed();
                case.record("plain_copy.bytes", Unit::Bytes, copy.metadata()?.len() as f64);
                case.record("plain_copy.time", Unit::Seconds, time.as_secs_f64());
            }
        }
    }
    case.compare("add_replica.time", "plain_copy.time", Some(Target::AtMost(2.0)));
    Ok(pair)
}

/// Goes round `sources` until `bytes` are written. `io::copy` would let the file system share blocks.
fn copy_bytes(sources: &[File], to: &mut impl Write, bytes: usize) -> Result<()> {
    let (mut buffer, mut left) = (vec![0; BUFFER_BYTES], bytes);
    while left > 0 {
        let left_before = left;
        for mut source in sources {
            source.rewind()?;
            while let read @ 1.. = source.read(&mut buffer[..left.min(BUFFER_BYTES)])? {
                to.write_all(&buffer[..read])?;
                left -= read;
            }
        }
        ensure!(left < left_before, "the sender has no tables to copy");
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exactly_the_bytes_asked_for_are_copied() {
        let sources = ["abc", "de"].map(|text| {
            let mut file = tempfile::tempfile().unwrap();
            file.write_all(text.as_bytes()).unwrap();
            file
        });
        let mut copy = Vec::new();
        copy_bytes(&sources, &mut copy, 7).unwrap();
        assert_eq!(copy, b"abcdeab");
        assert!(copy_bytes(&[], &mut copy, 1).is_err());
    }
}
