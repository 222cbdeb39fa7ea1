//! Writes that are remembered once acknowledged, so that a lost one can be found.

use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result};
use bytes::Bytes;
use flotilla_client::Client;
use parking_lot::Mutex;

use super::fill;

/// Each write has a key of its own, so that no later write hides the loss of an earlier one. They
/// are a few dozen bytes, and hardly change the size of a range.
pub struct Ledger {
    client: Client,
    /// Writes are spread evenly among the key numbers below this.
    key_numbers: u64,
    started: AtomicU64,
    acknowledged: Mutex<Vec<(Bytes, Bytes)>>,
}

impl Ledger {
    pub fn new(client: Client, key_numbers: u64) -> Self {
        Self { client, key_numbers, started: AtomicU64::new(0), acknowledged: Mutex::default() }
    }

    pub async fn write(&self) -> Result<()> {
        let value = Bytes::from(self.started.fetch_add(1, Ordering::Relaxed).to_string());
        let key = Bytes::from([&fill::key(fastrand::u64(..self.key_numbers))[..], b"/", &value].concat());
        self.client.put(key.clone(), value.clone()).await?;
        self.acknowledged.lock().push((key, value));
        Ok(())
    }

    pub fn acknowledged(&self) -> usize {
        self.acknowledged.lock().len()
    }

    pub async fn count_lost(&self, reader: &Client) -> Result<usize> {
        let (keys, values): (Vec<_>, Vec<_>) = self.acknowledged.lock().iter().cloned().unzip();
        let found = reader.batch_get(keys).await.context("cannot read the writes back")?;
        Ok(count_differing(&values, &found))
    }
}

fn count_differing(written: &[Bytes], found: &[Option<Bytes>]) -> usize {
    written.len()
        - written.iter().zip(found).filter(|(written, found)| found.as_ref() == Some(written)).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_or_changed_value_is_lost() {
        let written = ["1", "2", "3", "4"].map(Bytes::from);
        assert_eq!(count_differing(&written, &[Some("1".into()), None, Some("9".into())]), 3);
    }
}
