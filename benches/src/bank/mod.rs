//! Accounts between which transactions move money, and audits that read them all in one snapshot.

mod books;
mod styles;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use anyhow::Context;
use bytes::Bytes;
use flotilla_coordinator::{Cluster, Commit, Error, Fate, Locking, Options, Snapshot, Transaction};
use flotilla_proto::tikv::kvrpcpb::Mutation;

use self::books::Account;
pub use self::books::Wrong;
pub use self::styles::{Style, Styles};
use crate::target::Connection;

/// Opening and auditing take this many accounts within one timeout.
const ACCOUNTS_AT_ONCE: u64 = 1000;
const LARGEST_AMOUNT: i64 = 100;

pub struct Bank {
    pub accounts: u64,
    /// Keys sort as their accounts' numbers do.
    key: fn(u64) -> Bytes,
    lock_ttl: Duration,
    /// Transfers that have begun to commit, and of those the ones that were told either fate.
    attempted: AtomicU64,
    committed: AtomicU64,
    rolled_back: AtomicU64,
}

impl Bank {
    pub fn new(accounts: u64, key: fn(u64) -> Bytes, lock_ttl: Duration) -> Self {
        Self { accounts, key, lock_ttl, attempted: 0.into(), committed: 0.into(), rolled_back: 0.into() }
    }

    /// Overwrites whatever the accounts held.
    pub async fn open(&self, connection: &Connection) -> anyhow::Result<()> {
        for first in (0..self.accounts).step_by(ACCOUNTS_AT_ONCE as usize) {
            let numbers = first..self.accounts.min(first + ACCOUNTS_AT_ONCE);
            let pairs = numbers.map(|number| ((self.key)(number), Account::NEW.encode())).collect();
            connection.write(pairs, Commit::TwoPhase).await.context("cannot open the accounts")?;
        }
        Ok(())
    }

    /// Makes one attempt. Returns the way in which it committed, or `None` if it lost to another.
    pub async fn transfer(
        &self,
        connection: &Connection,
        accounts: [u64; 2],
        style: Style,
    ) -> Result<Option<Commit>, Error> {
        let options = Options { lock_ttl_ms: self.lock_ttl.as_millis() as u64, ..Options::new(style.commit) };
        let (mut transaction, keys) =
            (Transaction::begin(connection, options).await?, accounts.map(self.key));
        let Some(found) = read_for_update(&mut transaction, &keys, style).await? else {
            let fate = transaction.give_up().await?;
            return transaction.finish(fate).await.map(|()| None);
        };
        let (amount, mut mutations) = (fastrand::i64(1..=LARGEST_AMOUNT), Vec::new());
        for ((key, value), amount) in keys.into_iter().zip(found).zip([-amount, amount]) {
            let account = value.as_deref().and_then(Account::decode);
            let account = account.ok_or_else(|| Error::Unexpected(format!("{key:?} holds {value:?}")))?;
            mutations.push(Mutation { key, value: account.after(amount).encode(), ..Mutation::default() });
        }
        self.attempted.fetch_add(1, SeqCst);
        let fate = transaction.commit(mutations).await?;
        let way = (fate != Fate::RolledBack).then_some(transaction.way());
        if way.is_some() { &self.committed } else { &self.rolled_back }.fetch_add(1, SeqCst);
        transaction.finish(fate).await.map(|()| way)
    }

    pub async fn audit(&self, connection: &Connection) -> Result<Option<Wrong>, Error> {
        let least = self.committed.load(SeqCst);
        let version = connection.in_time(connection.timestamp()).await?;
        let (mut snapshot, mut found) = (Snapshot::at(connection, version), Vec::new());
        for first in (0..self.accounts).step_by(ACCOUNTS_AT_ONCE as usize) {
            let last = (self.key)(self.accounts.min(first + ACCOUNTS_AT_ONCE) - 1);
            let scan = snapshot.scan((self.key)(first), [&last, &[0][..]].concat().into(), usize::MAX);
            found.extend(connection.in_time(scan).await?);
        }
        // In this order, so that what happens between the two can only widen the bound.
        let rolled_back = self.rolled_back.load(SeqCst);
        let most = self.attempted.load(SeqCst) - rolled_back;
        Ok(books::judge(version, &found, self.accounts, least..=most))
    }
}

/// `None` if a lock is refused. The keys come in any order, so there are deadlocks.
async fn read_for_update(
    transaction: &mut Transaction<'_, Connection>,
    keys: &[Bytes; 2],
    style: Style,
) -> Result<Option<Vec<Option<Bytes>>>, Error> {
    if !style.is_pessimistic {
        let mut found = transaction.snapshot().batch_get(keys.to_vec()).await?;
        return Ok(Some(keys.iter().map(|key| found.remove(key)).collect()));
    }
    let mut found = Vec::new();
    for key in keys {
        let Locking::Held(value) = transaction.lock(key).await? else { return Ok(None) };
        found.push(value);
    }
    Ok(Some(found))
}
