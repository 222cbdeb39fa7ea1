//! What a seed decides before its run begins. Each run leaves out some kinds of work and of fault,
//! so that the others happen often enough to meet.

use std::time::Duration;

use fastrand::Rng;
use flotilla_placement::Settings;
use flotilla_proto::NodeId;
use flotilla_raftstore::{Config, LogLimits};

use super::faults::{AMBUSHED, Fault};
use super::operator::Chore;
use crate::cluster::{Conditions, Delay};
use crate::{Event, NODES};

#[derive(Debug)]
pub(super) struct Mix {
    pub nodes: &'static [NodeId],
    pub zones: u64,
    pub founding_voters: usize,
    pub settings: Settings,
    /// After which placement may merge a range that has not changed.
    pub quiet_after: Duration,
    pub config: Config,
    pub conditions: Conditions,
    pub clients: usize,
    /// The longest pauses between two requests of a client, two faults and two chores.
    pub request_gap_ms: u64,
    pub fault_gap_ms: u64,
    pub chore_gap_ms: u64,
    pub faults: Vec<Fault>,
    pub chores: Vec<Chore>,
    pub ambushed: Vec<Event>,
    pub ends_in_blackout: bool,
    /// Half of the runs have none, and leave the `txn` table alone.
    pub transacting_clients: usize,
    pub mishap_chance: f64,
}

impl Mix {
    pub fn draw(rng: &mut Rng) -> Self {
        let nodes = &NODES[..one_of(rng, [3, 3, 4, 4, 5])];
        let replicas = one_of(rng, [1, 2, 3, 3, 3, 3, 3, 3, 4, 5]).min(nodes.len());
        let settings = Settings {
            replicas: replicas as u64,
            merge: rng.bool(),
            balance: rng.bool(),
            dead_after: Duration::from_secs(one_of(rng, [2, 4, 300])),
            ..Settings::default()
        };
        Self {
            nodes,
            zones: rng.u64(1..=3),
            founding_voters: one_of(rng, [1, replicas, replicas, replicas]),
            settings,
            quiet_after: Duration::from_secs(one_of(rng, [2, 10])),
            config: config(rng, replicas),
            conditions: conditions(rng),
            clients: rng.usize(1..=4),
            request_gap_ms: one_of(rng, [40, 120, 400]),
            fault_gap_ms: one_of(rng, [700, 2000, 5000]),
            chore_gap_ms: one_of(rng, [200, 600, 2000]),
            faults: some_of(rng, Fault::ALL),
            chores: [Chore::BOUNDS.repeat(one_of(rng, [0, 2, 10, 40])), some_of(rng, Chore::OTHERS)].concat(),
            ambushed: some_of(rng, AMBUSHED),
            ends_in_blackout: rng.u32(..4) == 0,
            transacting_clients: one_of(rng, [0, 0, 0, 2, 4, 8]),
            mishap_chance: one_of(rng, [0.0, 0.01, 0.05]),
        }
    }
}

fn config(rng: &mut Rng, voters: usize) -> Config {
    let usual = Config::default();
    Config {
        log_limits: LogLimits { max_entries: one_of(rng, [2, 4, 10, 40]), ..usual.log_limits },
        voters,
        log_max_age: one_of(rng, [Duration::from_secs(1), usual.log_max_age]),
        log_hold_bytes: one_of(rng, [200, usual.log_hold_bytes, usual.log_hold_bytes]),
        entry_cache_bytes: one_of(rng, [0, usual.entry_cache_bytes]),
        backlog_bytes: one_of(rng, [1000, usual.backlog_bytes, usual.backlog_bytes]),
        seed: rng.u64(..),
        ..usual
    }
}

fn conditions(rng: &mut Rng) -> Conditions {
    Conditions {
        latency: delay(rng, [1, 5, 30], [0.0, 0.0, 0.02]),
        loss_chance: one_of(rng, [0.0, 0.0, 0.01, 0.1]),
        repeat_chance: one_of(rng, [0.0, 0.01, 0.1]),
        log_write: delay(rng, [1, 5, 40], [0.0, 0.0, 0.01]),
        data_write: delay(rng, [1, 5, 40], [0.0, 0.0, 0.01]),
        puts_off_data: rng.bool(),
        flush_chance: one_of(rng, [0.0, 0.0, 0.005, 0.1]),
        job_step: delay(rng, [2, 20, 100], [0.0, 0.02, 0.1]),
        round: delay(rng, [1, 1, 15], [0.0, 0.0, 0.002]),
        transfer_step: delay(rng, [5, 30, 150], [0.0, 0.02, 0.1]),
        stand_in_chance: 0.4,
        resume_chance: 0.5,
        silence: Duration::from_millis(one_of(rng, [0, 500, 3000])),
    }
}

fn delay(rng: &mut Rng, longest_usual_ms: [u64; 3], stall_chances: [f64; 3]) -> Delay {
    let (usual_ms, stall_chance) = (1..=one_of(rng, longest_usual_ms), one_of(rng, stall_chances));
    Delay { usual_ms, stall_chance, longest_stall_ms: 2000 }
}

fn one_of<T: Copy, const N: usize>(rng: &mut Rng, options: [T; N]) -> T {
    options[rng.usize(..N)]
}

/// Each is left out, or listed once or several times.
fn some_of<T: Copy>(rng: &mut Rng, options: &[T]) -> Vec<T> {
    options.iter().flat_map(|option| vec![*option; one_of(rng, [0, 0, 1, 1, 4])]).collect()
}
