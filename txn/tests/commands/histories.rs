//! Seeded histories of interleaved transactions, with late copies of their requests and with any part of the
//! garbage dropped, checked against a plain list of commits.

use std::collections::BTreeMap;

use fastrand::Rng;
use flotilla_proto::tikv::kvrpcpb::*;
use flotilla_proto::txn_keys::is_garbage;
use flotilla_txn::Write;

use crate::store::*;

const KEYS: [&str; 4] = ["a", "b", "c", "d"];

struct History {
    rng: Rng,
    store: Store,
    clock: u64,
    /// Every transaction so far. The last few may still be running.
    txns: Vec<PrewriteRequest>,
    /// By start timestamp.
    commits: BTreeMap<u64, u64>,
}

impl History {
    fn begin(&mut self) {
        let mut names = KEYS;
        self.rng.shuffle(&mut names);
        let (count, start_ts) = (self.rng.usize(1..3), self.clock);
        let change = |key| format!("{key}{}{start_ts}", self.rng.choice(["=", "=", "-", "!"]).unwrap());
        let changes = Vec::from_iter(names[..count].iter().map(change)).join(" ");
        self.txns.push(PrewriteRequest { try_one_pc: self.rng.bool(), ..prewrite(&changes, start_ts) });
    }

    /// Sends one of a transaction's requests, whether or not its turn has come or gone.
    fn step(&mut self) {
        let recent = if self.rng.u8(..10) == 0 { 0 } else { self.txns.len().saturating_sub(3) };
        let txn = self.txns[self.rng.usize(recent..self.txns.len())].clone();
        let (start_ts, keys) = (txn.start_version, Vec::from_iter(txn.keys().cloned()));
        let committed_at = match self.rng.u8(..5) {
            0 | 1 => self.store.write(txn).ok().map(|reply| reply.one_pc_commit_ts),
            2 | 3 => {
                let reply = self.store.write(CommitRequest { keys, ..commit("", start_ts, self.clock) });
                reply.ok().map(|reply| reply.commit_version)
            }
            _ => {
                let rolled_back =
                    self.store.write(BatchRollbackRequest { keys, ..rollback("", start_ts) }).is_ok();
                let is_remembered = start_ts >= self.store.safe_point;
                assert!(!is_remembered || rolled_back != self.commits.contains_key(&start_ts));
                None
            }
        };
        if let Some(commit_ts @ 1..) = committed_at {
            assert_eq!(*self.commits.entry(start_ts).or_insert(commit_ts), commit_ts);
        }
    }

    fn collect(&mut self) {
        let oldest_lock = self.store.stored_locks().first().map_or(self.clock, |lock| lock.start_ts);
        let safe_point = self.store.safe_point.max(self.rng.u64(..=oldest_lock));
        self.store.safe_point = safe_point;
        self.store.data.retain(|key, value| !is_garbage(key, value, safe_point) || self.rng.bool());
    }

    /// The commit timestamp, start timestamp and mutation of each commit to a key, in order.
    fn commits_to(&self, key: &str) -> Vec<(u64, u64, &Mutation)> {
        let mut commits = Vec::new();
        for txn in &self.txns {
            let mutation = txn.mutations.iter().find(|mutation| mutation.key == key);
            let commit_ts = self.commits.get(&txn.start_version);
            commits.extend(
                commit_ts
                    .zip(mutation)
                    .map(|(commit_ts, mutation)| (*commit_ts, txn.start_version, mutation)),
            );
        }
        commits.sort_by_key(|commit| commit.0);
        commits
    }

    fn check_read(&mut self) {
        let version = self.rng.u64(self.store.safe_point..=self.clock);
        self.store.max_ts = self.store.max_ts.max(version);
        let mut pairs = Vec::new();
        for key in KEYS {
            let commits = self.commits_to(key);
            assert!(
                commits.array_windows().all(|[earlier, later]| earlier.0 <= later.1),
                "{commits:?} overlap"
            );
            let seen = commits
                .iter()
                .rfind(|(commit_ts, _, mutation)| *commit_ts <= version && mutation.op() != Op::Lock);
            let value =
                seen.filter(|seen| seen.2.op() == Op::Put).map_or("-".into(), |seen| text(&seen.2.value));
            match self.store.get(key, version) {
                found if found == "locked" => pairs.push(format!("{key}:locked")),
                found => {
                    assert_eq!(found, value, "{key} at {version}");
                    pairs.extend((found != "-").then(|| format!("{key}={found}")));
                }
            }
        }
        for reverse in [false, true] {
            let found = self.store.read(ScanRequest { reverse, ..scan("", "", version) }).unwrap();
            assert_eq!(show(&found.pairs), pairs.join(" "));
            pairs.reverse();
        }
    }
}

#[test]
fn reads_match_the_commits_and_no_two_writers_of_a_key_overlap() {
    let (mut commits, mut collected) = (0, 0);
    for seed in 0..60 {
        let rng = Rng::with_seed(seed);
        let mut history =
            History { rng, store: Store::new(), clock: 2, txns: Vec::new(), commits: BTreeMap::new() };
        history.begin();
        for _ in 0..300 {
            history.clock += 2;
            let records = history.store.data.len();
            match history.rng.u8(..20) {
                0..3 => history.begin(),
                3..15 => history.step(),
                15..19 => history.check_read(),
                _ => {
                    history.collect();
                    collected += records - history.store.data.len();
                }
            }
        }
        commits += history.commits.len();
    }
    assert!(commits > 500 && collected > 500, "only {commits} commits, and {collected} records collected");
}
