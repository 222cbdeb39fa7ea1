//! What the parts of a run share: the cluster, the clients, the clock and the findings so far.

use std::cell::{Cell, RefCell, RefMut};
use std::collections::VecDeque;
use std::time::Duration;

use anyhow::{Result, anyhow};
use flotilla_client::{Client, Options};
use flotilla_proto::units::exact_duration;
use tokio::sync::SetOnce;
use tokio::time::{Instant, Interval, MissedTickBehavior, interval_at, sleep, sleep_until, timeout};

use super::Chaos;
use super::report::{Report, Violation};
use crate::cluster::{Cluster, Network};

/// Each client has its own routes, so that some go on asking a leader that others have left. The
/// impatient ones leave it first, and leave writes open.
const CLIENT_TIMEOUTS_MS: [u64; 4] = [500, 1500, 3000, 5000];
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const EVENTS_KEPT: usize = 40;
const VIOLATIONS_KEPT: usize = 5;

pub struct Run<'a> {
    pub flags: &'a Chaos,
    pub seed: u64,
    pub cluster: &'a Cluster,
    pub network: &'a Network,
    clients: Vec<Client>,
    started: Instant,
    faults_ended: SetOnce<Instant>,
    registers: Cell<u64>,
    events: RefCell<VecDeque<String>>,
    report: RefCell<Report>,
}

impl<'a> Run<'a> {
    pub async fn begin(
        flags: &'a Chaos,
        seed: u64,
        cluster: &'a Cluster,
        network: &'a Network,
    ) -> Result<Self> {
        let (mut endpoints, mut clients) = (cluster.endpoints(), Vec::new());
        for millis in CLIENT_TIMEOUTS_MS {
            endpoints.rotate_left(1);
            let options = Options::default().timeout(Duration::from_millis(millis));
            let connect = async || Ok(Client::connect_with(&endpoints, options.clone()).await?);
            clients.push(cluster.until("a client has connected", connect).await?);
        }
        Ok(Self {
            flags,
            seed,
            cluster,
            network,
            clients,
            started: Instant::now(),
            faults_ended: SetOnce::new(),
            registers: Cell::new(0),
            events: RefCell::default(),
            report: RefCell::new(Report::new(flags.workload, seed, flags.nodes)),
        })
    }

    pub fn any_client(&self) -> &Client {
        &self.clients[fastrand::usize(..self.clients.len())]
    }

    pub fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    /// Ticks fall on multiples of one period for all of `workers`, so that their operations overlap.
    /// Together they take `share` of the rate.
    pub fn pace(&self, workers: usize, share: f64) -> Interval {
        let period = Duration::from_secs_f64(workers as f64 / (share * f64::from(self.flags.rate)));
        let next = self.elapsed().div_duration_f64(period).ceil();
        let mut ticks = interval_at(self.started + period.mul_f64(next), period);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        ticks
    }

    pub fn next_register(&self) -> u64 {
        self.registers.replace(self.registers.get() + 1)
    }

    pub fn report(&self) -> RefMut<'_, Report> {
        self.report.borrow_mut()
    }

    pub fn note(&self, event: impl AsRef<str>) {
        let mut events = self.events.borrow_mut();
        if events.len() == EVENTS_KEPT {
            events.pop_front();
        }
        events.push_back(format!("{:11.6}  {}", self.elapsed().as_secs_f64(), event.as_ref()));
    }

    pub fn add_violation(&self, violation: Violation) {
        let mut report = self.report();
        if report.violations.is_empty() {
            report.events = self.events.borrow().iter().cloned().collect();
        }
        if report.violations.len() < VIOLATIONS_KEPT {
            report.violations.push(violation);
        }
    }

    pub fn end_faults(&self) {
        let _ = self.faults_ended.set(Instant::now());
        self.note("the faults end");
    }

    pub fn since_faults_ended(&self) -> Option<Duration> {
        self.faults_ended.get().map(Instant::elapsed)
    }

    pub fn has_faults_ahead(&self) -> bool {
        !self.faults_ended.initialized()
    }

    pub async fn end_of_faults(&self) -> Instant {
        *self.faults_ended.wait().await
    }

    /// Returns when the cluster has had all its time to recover.
    pub async fn overdue(&self) {
        sleep_until(self.end_of_faults().await + self.flags.recovery_limit).await;
    }

    /// Repeats `attempt` until it succeeds, for at most the recovery limit.
    pub async fn until<T>(&self, goal: &str, mut attempt: impl AsyncFnMut() -> Result<T>) -> Result<T> {
        let (limit, mut obstacle) = (self.flags.recovery_limit, anyhow!("no answer"));
        let attempts = async {
            loop {
                match attempt().await {
                    Ok(value) => return value,
                    Err(error) => obstacle = error,
                }
                sleep(RETRY_PAUSE).await;
            }
        };
        let outcome = timeout(limit, attempts).await;
        outcome
            .map_err(|_| obstacle.context(format!("waited {} in vain until {goal}", exact_duration(limit))))
    }

    pub fn finish(self, outcome: Result<()>) -> Report {
        let mut report = self.report.into_inner();
        report.seconds = self.started.elapsed().as_secs_f64();
        report.connections_held = self.network.holds();
        report.error = outcome.err().map(|error| format!("{error:#}"));
        if report.error.is_some() && report.violations.is_empty() {
            report.events = self.events.into_inner().into();
        }
        report.judge(self.flags.least_successes(self.flags.duration));
        report
    }
}
