//! Keys that several clients read and write at once.

use futures::future::join_all;

use super::direct::Replicas;
use super::lanes::{BUSY, Lane};
use super::register::Register;
use super::run::Run;
use super::workload::Kind;

const KEYS_AT_ONCE: usize = 6;
/// With the next, keeps a history short and narrow enough to check in milliseconds.
const WORKERS_ON_A_KEY: usize = 4;
const OPERATIONS_OF_A_WORKER: usize = 50;
/// Rounds of direct gets, as a share of the rate.
const DIRECT_SHARE: f64 = 0.1;
const MOST_DIRECT_ROUNDS: usize = 200;

pub async fn work(run: &Run<'_>) {
    let replicas = Replicas::new(run);
    let keys = BUSY.iter().cycle().take(KEYS_AT_ONCE).map(|lane| use_keys(run, *lane, &replicas));
    tokio::select! {
        _ = join_all(keys) => {}
        () = replicas.keep_fresh() => {}
    }
}

async fn use_keys(run: &Run<'_>, lane: Lane, replicas: &Replicas<'_>) {
    while run.has_faults_ahead() {
        let register = Register::new(run, lane);
        // Only reads are ever dropped unfinished.
        tokio::select! {
            _ = join_all((0..WORKERS_ON_A_KEY).map(|_| operate(run, &register))) => {}
            () = read_directly(run, &register, replicas) => {}
        }
        register.retire().await;
    }
}

async fn operate(run: &Run<'_>, register: &Register<'_>) {
    let mut pace = run.pace(KEYS_AT_ONCE * WORKERS_ON_A_KEY, 1.0);
    for _ in (0..OPERATIONS_OF_A_WORKER).take_while(|_| run.has_faults_ahead()) {
        pace.tick().await;
        match fastrand::u8(..100) {
            0..45 => register.get(Kind::Get).await,
            45..70 => register.put(Kind::Put).await,
            70..95 => register.swap(Kind::Swap).await,
            _ => register.delete().await,
        };
    }
}

/// Never returns.
async fn read_directly(run: &Run<'_>, register: &Register<'_>, replicas: &Replicas<'_>) {
    let mut pace = run.pace(KEYS_AT_ONCE, DIRECT_SHARE);
    for _ in 0..MOST_DIRECT_ROUNDS {
        pace.tick().await;
        replicas.read_on_each(register).await;
    }
    std::future::pending().await
}
