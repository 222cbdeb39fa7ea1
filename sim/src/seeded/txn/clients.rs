//! Clients that read snapshots and run transactions of every kind, and often die at it.

use bytes::Bytes;
use flotilla_coordinator::{Commit, Error, Fate, Locking, Options, Snapshot, Transaction, force_end};
use flotilla_proto::tikv::kvrpcpb::{Mutation, Op};
use flotilla_proto::timestamp::LOGICAL_BITS;

use super::keys;
use super::link::Link;
use crate::checks::Write;
use crate::seeded::{Context, Load};
use crate::{Event, N1};

/// At any point, and again for one that reaches its commit.
const DEATH_CHANCE: f64 = 0.15;
/// Commits at whose timestamps the audit reads.
const AUDITED_COMMITS: usize = 20;

pub(in crate::seeded) async fn keep_transacting(cx: Context) {
    let link = Link::new(cx.clone(), cx.mix.mishap_chance);
    loop {
        cx.sleep_ms(1..=cx.mix.request_gap_ms).await;
        link.requests_left.set(u64::MAX);
        link.risk_death();
        let outcome = match (cx.load.get(), cx.draw(0..=9)) {
            (Load::Nothing, _) => continue,
            (Load::Reads, _) | (_, 0..4) => link.read(link.any_version().await, &link.some_keys()).await,
            _ => link.transact(&link.some_keys(), Link::risk_death).await.map(drop),
        };
        match outcome {
            Ok(()) => {}
            Err(Error::NoAnswer(_)) => link.note(Event::ClientDeath),
            Err(error) => panic!("{error}"),
        }
    }
}

/// Learns the fate of every transaction, reads and writes every key, and checks all that was ever read.
pub(in crate::seeded) async fn audit(cx: &Context) {
    let link = Link::new(cx.clone(), 0.0);
    link.settle_and_read().await.unwrap_or_else(|error| panic!("{error}"));
    if let Err(violation) = cx.transactions.isolation.borrow().holds() {
        panic!("{violation}");
    }
}

/// If any read is to go wrong, it is of keys that are being committed, and now.
async fn look_on(cx: Context, keys: Vec<Bytes>) {
    cx.sleep_ms(0..=cx.draw(0..=200)).await;
    let version = cx.fetch_timestamp().await;
    Link::new(cx, 0.0).read(version, &keys).await.unwrap_or_else(|error| panic!("{error}"));
}

impl Link {
    async fn settle_and_read(&self) -> Result<(), Error> {
        let (isolation, keys) = (&self.cx.transactions.isolation, Vec::from_iter(keys()));
        // Reading comes first, so that it is what resolves the locks that the dead have left.
        self.read(self.cx.fetch_timestamp().await, &keys).await?;
        let open = isolation.borrow().open();
        for (start_ts, primary) in open {
            let fate = force_end(self, &primary, start_ts).await?;
            isolation.borrow_mut().end(start_ts, fate);
            if fate != Fate::RolledBack {
                self.note(Event::UnheardCommit);
            }
        }
        while self.transact(&keys, |_| {}).await? == Fate::RolledBack {}
        self.read(self.cx.fetch_timestamp().await, &keys).await?;
        let commits: Vec<_> = isolation.borrow().commits().map(|(commit_ts, ..)| commit_ts).collect();
        for commit_ts in commits.iter().step_by(commits.len().div_ceil(AUDITED_COMMITS)) {
            self.read(commit_ts - self.cx.draw(0..=1), &keys).await?;
        }
        Ok(())
    }

    fn risk_death(&self) {
        if self.cx.chance(DEATH_CHANCE) {
            self.requests_left.set(self.cx.draw(1..=4));
        }
    }

    /// One to three, in any order.
    fn some_keys(&self) -> Vec<Bytes> {
        let mut keys: Vec<_> = keys().collect();
        self.cx.rng.borrow_mut().shuffle(&mut keys);
        keys.truncate(self.cx.draw(1..=3) as usize);
        keys
    }

    /// Mostly a new one, else one from the last seconds.
    async fn any_version(&self) -> u64 {
        let age_ms = if self.cx.chance(0.2) { self.cx.draw(0..=3000) } else { 0 };
        self.cx.fetch_timestamp().await.saturating_sub(age_ms << LOGICAL_BITS)
    }

    async fn read(&self, version: u64, wanted: &[Bytes]) -> Result<(), Error> {
        let (mut snapshot, isolation) = (Snapshot::at(self, version), &self.cx.transactions.isolation);
        let (asked, mut found) = match self.cx.draw(0..=2) {
            0 => (
                keys().collect(),
                snapshot.scan("a".into(), "zz".into(), usize::MAX).await?.into_iter().collect(),
            ),
            1 => (wanted.to_vec(), snapshot.batch_get(wanted.to_vec()).await?),
            _ => {
                for key in wanted {
                    let found = snapshot.get(key).await?;
                    isolation.borrow_mut().read(version, key, found);
                }
                Default::default()
            }
        };
        asked.iter().for_each(|key| isolation.borrow_mut().read(version, key, found.remove(key)));
        self.note(Event::SnapshotRead);
        Ok(())
    }

    async fn transact(&self, keys: &[Bytes], before_commit: fn(&Self)) -> Result<Fate, Error> {
        let (cx, options) = (&self.cx, self.any_options());
        let mut transaction = Transaction::begin(self, options).await?;
        let (start_ts, is_pessimistic) = (transaction.start_ts(), cx.chance(0.4));
        if cx.chance(0.5) {
            self.read(start_ts, keys).await?;
        }
        let mut writes = Vec::new();
        for key in keys {
            let mut found_by_lock = None;
            if is_pessimistic {
                let Locking::Held(found) = transaction.lock(key).await? else {
                    let fate = transaction.give_up().await?;
                    return transaction.finish(fate).await.map(|()| fate);
                };
                found_by_lock = Some(found);
            }
            let leaves = match cx.draw(0..=9) {
                0 => None,
                1 => Some(None),
                _ => Some(Some(cx.fresh_value().to_string().into())),
            };
            writes.push(Write { key: key.clone(), leaves, found_by_lock });
        }
        let mutations = writes.iter().map(mutation).collect();
        let primary = transaction.primary().or(keys.iter().min()).expect("there is a key").clone();
        cx.transactions.isolation.borrow_mut().attempt(start_ts, primary, writes);
        if cx.chance(0.5) {
            cx.spawn(|cx| look_on(cx, keys.to_vec()));
        }
        before_commit(self);
        let fate = transaction.commit(mutations).await?;
        cx.transactions.isolation.borrow_mut().end(start_ts, fate);
        if let Fate::Committed(commit_ts) = fate {
            let next = cx.transactions.last_timestamp.get() + 1;
            assert!(
                commit_ts <= next,
                "a transaction that starts now, at {next}, misses the commit at {commit_ts}"
            );
            self.note_commit(options.commit, transaction.way(), is_pessimistic);
        }
        transaction.finish(fate).await.map(|()| fate)
    }

    fn any_options(&self) -> Options {
        let cx = &self.cx;
        Options {
            commit: cx.pick([Commit::TwoPhase, Commit::OnePhase, Commit::Async]).unwrap_or(Commit::TwoPhase),
            lock_ttl_ms: cx.draw(100..=1500),
            is_pushable: cx.chance(0.5),
        }
    }

    fn note_commit(&self, asked: Commit, taken: Commit, is_pessimistic: bool) {
        self.note(match taken {
            Commit::TwoPhase if asked == Commit::Async => Event::AsyncFallback,
            Commit::TwoPhase => Event::TwoPhaseCommit,
            Commit::OnePhase => Event::OnePhaseCommit,
            Commit::Async => Event::AsyncCommit,
        });
        if is_pessimistic {
            self.note(Event::PessimisticCommit);
        }
    }

    /// Clients are on no node, and no ambush waits for their events.
    fn note(&self, event: Event) {
        self.cx.sim().note(event, N1);
    }
}

fn mutation(write: &Write) -> Mutation {
    let (op, value) = match &write.leaves {
        None => (Op::Lock, Bytes::new()),
        Some(None) => (Op::Del, Bytes::new()),
        Some(Some(value)) => (Op::Put, value.clone()),
    };
    Mutation { op: op.into(), key: write.key.clone(), value, ..Mutation::default() }
}
