//! Tellers who move money in every style and sometimes die at it, and an auditor who checks their work.

use std::time::Duration;

use anyhow::{Result, ensure};
use bytes::Bytes;
use flotilla_client::Options;
use flotilla_coordinator::{Commit, Error};
use futures::future::join_all;
use tokio::time::{Instant, timeout};

use super::history::Outcome;
use super::lanes::{BANK, SLOTS};
use super::report::Violation;
use super::run::Run;
use super::workload::Kind;
use crate::bank::{Bank, Style, Styles};
use crate::target::Connection;

const ACCOUNTS_IN_A_SLOT: u64 = 8;
const ACCOUNTS: u64 = SLOTS * ACCOUNTS_IN_A_SLOT;
const TELLERS: usize = 8;
const AUDITORS: usize = 2;
const AUDIT_SHARE: f64 = 0.03;
/// Each connection has its own routes. An impatient one leaves requests open, and transactions too.
const TIMEOUTS_MS: [u64; 3] = [1000, 3000, 10_000];
/// A dead teller's locks hold others up until they expire.
const DEATH_CHANCE: f64 = 0.02;
const LOCK_TTL: Duration = Duration::from_secs(1);

pub struct Branch<'a> {
    run: &'a Run<'a>,
    bank: Bank,
    connections: Vec<Connection>,
}

fn key(account: u64) -> Bytes {
    BANK.key(account / ACCOUNTS_IN_A_SLOT, &(account % ACCOUNTS_IN_A_SLOT).to_string())
}

impl<'a> Branch<'a> {
    pub async fn open(run: &'a Run<'a>) -> Result<Self> {
        let (mut endpoints, mut connections) = (run.cluster.endpoints(), Vec::new());
        for millis in TIMEOUTS_MS {
            endpoints.rotate_left(1);
            let connect = async || {
                Connection::open(&endpoints, Options::default().timeout(Duration::from_millis(millis))).await
            };
            connections.push(run.until("a client has connected", connect).await?);
        }
        let branch = Self { run, bank: Bank::new(ACCOUNTS, key, LOCK_TTL), connections };
        run.until("the accounts are opened", async || branch.bank.open(branch.any_connection()).await)
            .await?;
        Ok(branch)
    }

    pub async fn work(&self) {
        let tellers = join_all((0..TELLERS).map(|_| self.keep_transferring()));
        tokio::join!(tellers, join_all((0..AUDITORS).map(|_| self.keep_auditing())));
    }

    /// Every range takes a transfer.
    pub async fn await_service(&self) -> Result<()> {
        for first in (0..ACCOUNTS).step_by(ACCOUNTS_IN_A_SLOT as usize) {
            let transfer = async || {
                ensure!(self.transfer([first, first + 1], Duration::MAX).await, "it did not commit");
                Ok(())
            };
            self.run.until("every range takes a transfer", transfer).await?;
        }
        Ok(())
    }

    pub async fn last_audit(&self) -> Result<()> {
        self.run.until("the accounts are read", async || Ok(self.audit().await?)).await
    }

    fn any_connection(&self) -> &Connection {
        &self.connections[fastrand::usize(..self.connections.len())]
    }

    async fn keep_transferring(&self) {
        let mut pace = self.run.pace(TELLERS, self.run.flags.workload.share_of_rate());
        let mut usual_time = Duration::ZERO;
        while self.run.has_faults_ahead() {
            pace.tick().await;
            let from = fastrand::u64(..ACCOUNTS);
            // Neighbours in a slot share a range however it is split, and so can commit in one phase.
            let to = if fastrand::bool() { from ^ 1 } else { (from + fastrand::u64(1..ACCOUNTS)) % ACCOUNTS };
            // A death falls anywhere in the time that the last transfer took.
            let dies = fastrand::f64() < DEATH_CHANCE;
            let (life, began) =
                (if dies { usual_time.mul_f64(fastrand::f64()) } else { Duration::MAX }, Instant::now());
            if self.transfer([from, to], life).await {
                usual_time = began.elapsed();
            }
        }
    }

    /// Returns whether it is known to have committed.
    async fn transfer(&self, accounts: [u64; 2], life: Duration) -> bool {
        let (connection, style) = (self.any_connection(), Styles::default().any());
        let attempt = connection.in_time(self.bank.transfer(connection, accounts, style));
        let (style, outcome) = match timeout(life, attempt).await {
            Ok(Ok(Some(commit))) => (Style { commit, ..style }, Outcome::Done),
            Ok(Ok(None)) => (style, Outcome::NotDone),
            Ok(Err(error)) => {
                self.note_failure(&error);
                (style, Outcome::Unknown)
            }
            Err(_) => (style, Outcome::Unknown),
        };
        self.run.report().count(kind_of(style), outcome);
        outcome == Outcome::Done
    }

    async fn keep_auditing(&self) {
        let mut pace = self.run.pace(AUDITORS, AUDIT_SHARE);
        while self.run.has_faults_ahead() {
            pace.tick().await;
            // Failures are expected, and counted.
            let _ = self.audit().await;
        }
    }

    async fn audit(&self) -> Result<(), Error> {
        let audit =
            self.bank.audit(self.any_connection()).await.inspect_err(|error| self.note_failure(error));
        self.run.report().count(Kind::Audit, if audit.is_ok() { Outcome::Done } else { Outcome::NotDone });
        match audit? {
            None => self.run.report().audits.right += 1,
            Some(wrong) => {
                self.run.report().audits.wrong += 1;
                self.run.add_violation(Violation::new(&BANK.bound(0), wrong.problem, wrong.accounts));
            }
        }
        Ok(())
    }

    fn note_failure(&self, error: &Error) {
        if let Error::Unexpected(_) = error {
            self.run.report().unexpected_answers += 1;
            self.run.add_violation(Violation::new(&BANK.bound(0), error.to_string(), Vec::new()));
        }
    }
}

fn kind_of(Style { is_pessimistic, commit }: Style) -> Kind {
    match (is_pessimistic, commit) {
        (false, Commit::TwoPhase) => Kind::OptimisticTwoPhase,
        (false, Commit::OnePhase) => Kind::OptimisticOnePhase,
        (false, Commit::Async) => Kind::OptimisticAsync,
        (true, Commit::TwoPhase) => Kind::PessimisticTwoPhase,
        (true, Commit::OnePhase) => Kind::PessimisticOnePhase,
        (true, Commit::Async) => Kind::PessimisticAsync,
    }
}
