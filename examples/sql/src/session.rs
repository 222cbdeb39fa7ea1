//! One connection and its open transaction, as blocking calls. Nothing here knows about SQL.
//!
//! Transactions are optimistic: reads see the snapshot of the start, and writes wait in the client until
//! the commit.

use std::cell::RefCell;

use gluesql_core::error::Result;
use tikv_client::{
    Backoff, CheckLevel, Error, KvPair, RetryOptions, TimestampExt, Transaction, TransactionClient,
    TransactionOptions,
};
use tokio::runtime::{Builder, Runtime};

use crate::failure;

/// About 15 s in all. The client's default of 1.5 s ends before the loss of a node is made good.
const PATIENCE: Backoff = Backoff::no_jitter_backoff(2, 500, 38);
/// The client takes no reply above 4 MiB, so rows may average 16 KiB. Use smaller pages for larger ones.
const PAGE_PAIRS: u32 = 256;

pub struct Session {
    open: RefCell<Option<Transaction>>,
    client: TransactionClient,
    /// Its thread finishes commits and keeps locks alive, also between calls.
    runtime: Runtime,
}

impl Session {
    pub fn connect(endpoints: &[String]) -> Result<Self> {
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().map_err(failure)?;
        let client = runtime.block_on(TransactionClient::new(endpoints.to_vec()));
        let client = client.map_err(|error| failure(format!("cannot connect to {endpoints:?}: {error}")))?;
        Ok(Self { open: RefCell::default(), client, runtime })
    }

    pub fn is_in_transaction(&self) -> bool {
        self.open.borrow().is_some()
    }

    pub fn begin(&mut self) -> Result<()> {
        *self.open.get_mut() = Some(self.new_transaction()?);
        Ok(())
    }

    /// The store has seen none of the writes, so there is nothing to undo.
    pub fn discard(&mut self) {
        self.open.take();
    }

    pub fn commit(&mut self) -> Result<()> {
        let Some(mut transaction) = self.open.take() else { return Ok(()) };
        match self.runtime.block_on(transaction.commit()) {
            Ok(_) => Ok(()),
            Err(error) if is_conflict(&error) => {
                // This only spares others the wait for our locks to expire.
                let _ = self.runtime.block_on(transaction.rollback());
                Err(failure("another transaction wrote the same rows first, so nothing was done; try again"))
            }
            // Perhaps only the reply was lost, and a rollback would undo a part of what is committed.
            // Whoever meets one of our locks finds out, and finishes the job either way.
            Err(error) => Err(failure(format!("the commit may or may not have taken effect: {error}"))),
        }
    }

    pub fn start_timestamp(&self) -> Result<u64> {
        self.run(async |transaction| Ok(transaction.start_timestamp().version()))
    }

    /// The client's own `get` ignores [`PATIENCE`].
    pub fn get(&self, key: Vec<u8>) -> Result<Option<Vec<u8>>> {
        self.run(async |transaction| Ok(transaction.batch_get([key]).await?.next().map(KvPair::into_value)))
    }

    /// Every pair whose key begins with `prefix`, in order.
    pub fn scan(&self, prefix: Vec<u8>) -> Result<Vec<KvPair>> {
        let (end, mut from, mut pairs) = (end_of(&prefix), prefix, Vec::new());
        self.run(async |transaction| {
            loop {
                let before = pairs.len();
                pairs.extend(transaction.scan(from..end.clone(), PAGE_PAIRS).await?);
                let Some(last) = pairs.get(before + PAGE_PAIRS as usize - 1) else { return Ok(pairs) };
                from = [last.key().into(), &[0][..]].concat();
            }
        })
    }

    pub fn put(&self, key: Vec<u8>, value: Vec<u8>) -> Result<()> {
        self.write(async |transaction| transaction.put(key, value).await)
    }

    pub fn delete(&self, key: Vec<u8>) -> Result<()> {
        self.write(async |transaction| transaction.delete(key).await)
    }

    fn write(&self, step: impl AsyncFnOnce(&mut Transaction) -> Result<(), Error>) -> Result<()> {
        if self.is_in_transaction() { self.run(step) } else { Err(failure("a write needs a transaction")) }
    }

    /// GlueSQL plans a statement before it begins its transaction. Those reads each get a snapshot.
    fn run<T>(&self, step: impl AsyncFnOnce(&mut Transaction) -> Result<T, Error>) -> Result<T> {
        let outcome = match &mut *self.open.borrow_mut() {
            Some(transaction) => self.runtime.block_on(step(transaction)),
            None => self.runtime.block_on(step(&mut self.new_transaction()?)),
        };
        outcome.map_err(failure)
    }

    fn new_transaction(&self) -> Result<Transaction> {
        let retries = RetryOptions { region_backoff: PATIENCE, lock_backoff: PATIENCE };
        let options =
            TransactionOptions::new_optimistic().retry_options(retries).drop_check(CheckLevel::None);
        self.runtime.block_on(self.client.begin_with_options(options)).map_err(failure)
    }
}

/// The lowest key above all that begin with `prefix`.
fn end_of(prefix: &[u8]) -> Vec<u8> {
    let last = prefix.iter().rposition(|byte| *byte < u8::MAX).expect("a prefix holds a letter");
    [&prefix[..last], &[prefix[last] + 1]].concat()
}

fn is_conflict(error: &Error) -> bool {
    match error {
        Error::KeyError(error) => error.conflict.is_some(),
        Error::ExtractedErrors(errors) | Error::MultipleKeyErrors(errors) => errors.iter().any(is_conflict),
        _ => false,
    }
}
