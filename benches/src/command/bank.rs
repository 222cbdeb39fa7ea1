//! `run --workload bank`: transfers in a closed loop, audited while they run and once they have ended.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use flotilla_coordinator::Error;
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::Run;
use crate::bank::{Bank, Styles};
use crate::progress::{self, Goal};
use crate::report::{Report, Verification};
use crate::tally::Tally;
use crate::target::{Connection, Job, TargetArgs};
use crate::workload::Chooser;

/// An audit holds all of them in memory.
const MAX_ACCOUNTS: u64 = 1_000_000;
const LOCK_TTL: Duration = Duration::from_secs(3);
const BETWEEN_AUDITS: Duration = Duration::from_millis(100);

struct Stage {
    bank: Bank,
    connection: Connection,
    styles: Styles,
    tally: Tally,
    end: Instant,
    verification: Mutex<Verification>,
}

pub async fn execute(run: &Run, styles: &Styles, target: &TargetArgs) -> Result<Report> {
    ensure!(run.rate.is_none(), "the bank runs only in a closed loop; use --clients instead of --rate");
    ensure!(
        (2..=MAX_ACCOUNTS).contains(&run.dataset.keys),
        "the bank's --keys must be from 2 to {MAX_ACCOUNTS}"
    );
    target.connect_and_transact(run.config(), async |connection| measure(run, styles, connection).await).await
}

fn key(account: u64) -> Bytes {
    format!("bank/{account:06}").into()
}

async fn measure(run: &Run, styles: &Styles, connection: Connection) -> Result<Report> {
    let (Run { warm_up, duration, .. }, accounts) = (*run, run.dataset.keys);
    let bank = Bank::new(accounts, key, LOCK_TTL);
    bank.open(&connection).await?;
    let start = Instant::now() + warm_up;
    let (end, styles, verification) = (start + duration, styles.clone(), Mutex::default());
    let stage =
        Arc::new(Stage { bank, connection, styles, tally: Tally::between(start, end), end, verification });
    let chooser = Chooser::new(run.distribution(), accounts);
    let tellers: JoinSet<_> =
        (0..run.clients).map(|_| stage.clone().keep_transferring(chooser.fork())).collect();
    let work = async { tokio::join!(tellers.join_all(), stage.keep_auditing()) };
    progress::show_during(work, &stage.tally, Goal::Time { warm_up, duration }).await;
    let report = stage.tally.report();
    stage.audit().await.context("cannot read the accounts at the end")?;
    Ok(Report { verification: Some(std::mem::take(&mut stage.verification.lock())), ..report })
}

impl Stage {
    async fn keep_transferring(self: Arc<Self>, mut chooser: Chooser) {
        let accounts = self.bank.accounts;
        while Instant::now() < self.end {
            let (from, began) = (chooser.choose(accounts), Instant::now());
            let to = Some(chooser.choose(accounts)).filter(|to| *to != from).unwrap_or((from + 1) % accounts);
            match self.connection.in_time(self.transfer([from, to])).await {
                Ok(false) => {}
                outcome => self.record(outcome.map(drop), began),
            }
            // A transfer that fails without waiting must not keep the thread.
            tokio::task::yield_now().await;
        }
    }

    /// Starts again after each conflict. Returns false if the run ends first.
    async fn transfer(&self, accounts: [u64; 2]) -> Result<bool, Error> {
        let style = self.styles.any();
        while Instant::now() < self.end {
            if self.bank.transfer(&self.connection, accounts, style).await?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn record(&self, outcome: Result<(), Error>, began: Instant) {
        self.tally.record(None, &outcome.map_err(Into::into), began, Instant::now());
    }

    async fn keep_auditing(&self) {
        while Instant::now() < self.end {
            if let Err(error) = self.audit().await {
                self.record(Err(error), Instant::now());
            }
            sleep(BETWEEN_AUDITS).await;
        }
    }

    async fn audit(&self) -> Result<(), Error> {
        let wrong = self.bank.audit(&self.connection).await?;
        let mut verification = self.verification.lock();
        verification.checked += self.bank.accounts;
        if let Some(wrong) = wrong {
            verification.violations += 1;
            verification.first_violation.get_or_insert(wrong.problem);
        }
        Ok(())
    }
}
