//! Transfers between accounts while their ranges split, merge, move and lose their leaders.

use std::cell::Cell;

use anyhow::Context;
use flotilla_client::{NodeId, RangeId};
use flotilla_tests::{Cluster, wait_for, wait_until};
use futures::future::join_all;
use tikv_client::{Timestamp, Transaction};

use super::*;

const ACCOUNTS: i64 = 12;
const OPENING_BALANCE: i64 = 100;

fn account(number: i64) -> String {
    format!("k{number:02}")
}

fn balance(value: Vec<u8>) -> i64 {
    String::from_utf8(value).unwrap().parse().unwrap()
}

pub async fn open_accounts(client: &TransactionClient) {
    let (names, opening) = (Vec::from_iter((0..ACCOUNTS).map(account)), OPENING_BALANCE.to_string());
    put(client, &Vec::from_iter(names.iter().map(|name| (name.as_str(), opening.as_str())))).await;
}

async fn transfer(txn: &mut Transaction) -> anyhow::Result<()> {
    let from = fastrand::i64(0..ACCOUNTS);
    for (number, change) in [(from, -7), ((from + fastrand::i64(1..ACCOUNTS)) % ACCOUNTS, 7)] {
        let before = balance(txn.get_for_update(account(number)).await?.expect("no account vanishes"));
        txn.put(account(number), (before + change).to_string()).await?;
    }
    Ok(())
}

fn was_refused(error: &tikv_client::Error) -> bool {
    ["conflict: Some", "ResolveLockError"].iter().any(|sign| format!("{error:?}").contains(sign))
}

async fn audit(client: &TransactionClient) -> anyhow::Result<()> {
    audit_at(client, client.current_timestamp().await?).await.map(drop)
}

/// Returns the balances.
pub async fn audit_at(client: &TransactionClient, moment: Timestamp) -> anyhow::Result<Vec<i64>> {
    let mut snapshot = client.snapshot(moment, optimistic());
    let balances: Vec<_> =
        snapshot.scan(account(0)..account(99), 99).await?.map(|pair| balance(pair.1)).collect();
    assert_eq!(
        (balances.len() as i64, balances.iter().sum()),
        (ACCOUNTS, ACCOUNTS * OPENING_BALANCE),
        "{balances:?}"
    );
    Ok(balances)
}

/// Counts its successes. With no options it audits instead.
pub async fn keep_working(client: &TransactionClient, options: Option<TransactionOptions>, done: &Cell<u32>) {
    loop {
        let attempt = async {
            let Some(options) = &options else { return audit(client).await };
            // Two prewrites that wait for each other would otherwise do so until their locks expire.
            let retries = RetryOptions::new(
                Backoff::no_jitter_backoff(2, 200, 100),
                Backoff::full_jitter_backoff(2, 100, 7),
            );
            let mut txn = client.begin_with_options(options.clone().retry_options(retries)).await?;
            let outcome = match transfer(&mut txn).await {
                Ok(()) => match txn.commit().await {
                    // It may have committed, and a rollback of its other key would tear it.
                    Err(error) if !was_refused(&error) => return Err(error.into()),
                    committed => committed.map(drop).map_err(Into::into),
                },
                failed => failed,
            };
            if outcome.is_err() {
                txn.rollback().await.context("rolling back")?;
            }
            outcome
        };
        match attempt.await {
            Ok(()) => done.update(|count| count + 1),
            Err(_) => tokio::task::yield_now().await,
        }
    }
}

#[tokio::test]
async fn the_total_holds_through_splits_moves_merges_and_kills() {
    let mut cluster = Cluster::start(4).await;
    let client = connect(&cluster).await;
    open_accounts(&client).await;

    let kinds = [Some(optimistic()), Some(optimistic()), Some(pessimistic()), None];
    let counts = kinds.each_ref().map(|_| Cell::new(0));
    let workers =
        join_all(kinds.into_iter().zip(&counts).map(|(kind, done)| keep_working(&client, kind, done)));
    let progress = async || {
        counts.iter().for_each(|count| count.set(0));
        wait_until("every worker gets on", async || counts.iter().all(|count| count.get() >= 3)).await;
    };
    let upheaval = async {
        progress().await;
        let ranges = split(&cluster, &["k03", "k06", "k09"]).await;
        progress().await;
        cluster.admin().move_replica(RangeId(ranges[2]), NodeId(2), NodeId(4), |_| {}).await.unwrap();
        cluster.transfer_leader(ranges[2], 4).await;
        progress().await;
        cluster.admin().merge(RangeId(ranges[0]), RangeId(ranges[1])).await.unwrap();
        progress().await;
        // The client takes nodes 2 and 1 in turn as its PD, and can tear a transfer if that one dies.
        for victim in [4, 3] {
            for range in cluster.admin().ranges().await.unwrap() {
                if range.voters.contains(&victim) {
                    cluster.transfer_leader(range.id, victim).await;
                }
            }
            cluster.node_mut(victim).kill().await;
            progress().await;
            cluster.node_mut(victim).start().await;
            cluster.wait_until_healthy().await;
        }
    };
    tokio::select! {
        _ = workers => unreachable!("they never end"),
        () = upheaval => {}
    }
    wait_for("a last audit passes", async || audit(&client).await).await;
}
