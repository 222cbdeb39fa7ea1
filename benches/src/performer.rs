//! Performs operations on a target, and decides whether each succeeded.

use anyhow::{Context, Result, anyhow};
use bytes::{Bytes, BytesMut};
use futures::{StreamExt, TryStreamExt, stream};

use crate::dataset::{Dataset, Generator};
use crate::report::Verification;
use crate::target::Target;
use crate::verify::{Stamp, Verifier};
use crate::workload::{Action, Inserts, Operation};

const READ_BACK_IN_FLIGHT: usize = 256;

/// Shared by all the clients of one run.
pub struct Performer<T> {
    target: T,
    dataset: Dataset,
    writer: u64,
    verifier: Option<Verifier>,
    pub inserts: Inserts,
}

impl<T: Target> Performer<T> {
    pub fn new(target: T, dataset: Dataset, verify: bool) -> Result<Self> {
        dataset.ensure_room_for(dataset.keys)?;
        let writer = fastrand::u64(..);
        let verifier = verify.then(|| Verifier::new(dataset, writer)).transpose()?;
        Ok(Self { target, dataset, writer, verifier, inserts: Inserts::after(dataset.keys) })
    }

    pub fn verification(&self) -> Option<Verification> {
        self.verifier.as_ref().map(Verifier::report)
    }

    /// With a verifier, reads every key that was written, since a lost write shows only when it is read.
    pub async fn read_back(&self) -> Result<()> {
        let Some(verifier) = &self.verifier else { return Ok(()) };
        let mut generator = Generator::new(self.dataset);
        let reads = verifier.acknowledged_keys().into_iter().map(|number| {
            let (key, allowed) = (generator.key(number), verifier.begin_read(number));
            // The verifier counts what is wrong.
            async move {
                self.target
                    .get(key)
                    .await
                    .map(|found| drop(verifier.check(number, &allowed, found.as_deref())))
            }
        });
        let all_read = stream::iter(reads).buffer_unordered(READ_BACK_IN_FLIGHT).try_collect::<()>();
        all_read.await.context("cannot read the written keys back")
    }

    pub async fn perform(&self, Operation { number, key, action }: Operation) -> Result<()> {
        match action {
            Action::Read => self.read(number, key).await,
            Action::Update(value) => self.write(number, key, value).await,
            Action::Scan { count, end } => self.scan(number, count, key, end).await,
            Action::ReadModifyWrite(value) => {
                self.read(number, key.clone()).await?;
                self.write(number, key, value).await
            }
            Action::Insert(value) => {
                let outcome = match self.dataset.ensure_room_for(number + 1) {
                    Ok(()) => self.write(number, key, value).await,
                    no_room => no_room,
                };
                self.inserts.end(number, outcome.is_ok());
                outcome
            }
        }
    }

    /// Values get a stamp even when nothing is verified, so that a later run can verify them.
    async fn write(&self, number: u64, key: Bytes, value: BytesMut) -> Result<()> {
        let write = self.verifier.as_ref().map(|verifier| (verifier, verifier.begin_write(number)));
        let sequence = write.as_ref().map_or(0, |(_, write)| write.sequence);
        let outcome =
            self.target.put(key, Stamp { key: number, writer: self.writer, sequence }.seal(value)).await;
        if let Some((verifier, write)) = write {
            verifier.end_write(write, outcome.is_ok());
        }
        outcome
    }

    async fn read(&self, number: u64, key: Bytes) -> Result<()> {
        let check = self.verifier.as_ref().map(|verifier| (verifier, verifier.begin_read(number)));
        match (self.target.get(key).await?, check) {
            (found, Some((verifier, allowed))) => verifier.check(number, &allowed, found.as_deref()),
            (Some(_), None) => Ok(()),
            (None, None) => Err(self.not_loaded(&self.dataset.name_of(number))),
        }
    }

    async fn scan(&self, first: u64, count: u64, from: Bytes, to: Bytes) -> Result<()> {
        let check = self.verifier.as_ref().map(|verifier| {
            let expected = (first..first + count).map(|number| (number, verifier.begin_read(number)));
            (verifier, expected.collect::<Vec<_>>())
        });
        match (self.target.scan(from, to, count as usize).await?, check) {
            (pairs, Some((verifier, expected))) => verifier.check_scan(expected, &pairs),
            (pairs, None) if pairs.len() == count as usize => Ok(()),
            _ => Err(self.not_loaded(&format!("one of {count} keys from {}", self.dataset.name_of(first)))),
        }
    }

    /// A miss is cheaper than a hit, so counting it would flatter the store.
    fn not_loaded(&self, what: &str) -> anyhow::Error {
        let Dataset { keys, key_size, .. } = self.dataset;
        anyhow!("{what} has no value; run `flotilla-bench load --keys {keys} --key-size {key_size}` first")
    }
}
