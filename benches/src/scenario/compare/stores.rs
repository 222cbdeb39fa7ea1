//! The stores under comparison. Each is started and loaded when a case first needs it.
//!
//! Cases can share a store, because their puts only overwrite the loaded keys.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use flotilla_client::{Options, Table};
use flotilla_coordinator::Commit;

use super::floor::Floor;
use super::{Compare, NODES, RANGES, VALUE_BYTES, gauge};
use crate::cluster::{Cluster, EtcdCluster, PATIENT_TIMEOUT, Usage};
use crate::command::{Load, Run};
use crate::dataset::Dataset;
use crate::report::Report;
use crate::scenario::findings::Case;
use crate::target::{Connection, Flotilla, Job, Members, Transactional, Unary};

/// About what a node gathers for RocksDB when no read waits for it.
pub const BULK_PUTS: u32 = 4096;
const QUIET_WINDOW: Duration = Duration::from_millis(500);
/// What all the stores together may use when idle.
const QUIET_CORES: f64 = 0.15;
const QUIET_PATIENCE: Duration = Duration::from_secs(180);
/// Leaders count as spread when every node has this much of an even share, give or take one.
const LEAST_SHARE: f64 = 0.8;
const SLOW_READS_OF_OLD_ETCD: &str = "etcd 3.4 reads several times slower than 3.5, so ratios of gets flatter Flotilla. \
                                      Put a newer one on the PATH.";

/// What a run is made against.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    Flotilla,
    /// The same cluster as `Flotilla`.
    Unary,
    /// A cluster whose keys are written in transactions.
    OnePhase,
    /// The same cluster as `OnePhase`.
    TwoPhase,
    ManyRanges,
    ManyKeys,
    Etcd,
    /// The same cluster as `Etcd`, with requests to all its members.
    EtcdSpread,
    Floor,
    /// The same databases as `Floor`, with batches of [`BULK_PUTS`].
    BulkFloor,
}

impl Subject {
    fn store(self) -> Self {
        match self {
            Self::Unary => Self::Flotilla,
            Self::TwoPhase => Self::OnePhase,
            Self::EtcdSpread => Self::Etcd,
            Self::BulkFloor => Self::Floor,
            _ => self,
        }
    }
}

enum Store {
    Flotilla(Cluster),
    Etcd(EtcdCluster),
    Floor(Floor),
}

pub struct Stores<'a> {
    pub flags: &'a Compare,
    running: BTreeMap<Subject, Store>,
}

impl<'a> Stores<'a> {
    pub fn new(flags: &'a Compare) -> Self {
        Self { flags, running: BTreeMap::new() }
    }

    /// Has these subjects' stores loaded and ready. Others keep running, idle.
    pub async fn start(&mut self, subjects: &[Subject], case: &mut Case) -> Result<()> {
        for &subject in subjects {
            if !self.running.contains_key(&subject.store()) {
                let store = self.start_one(subject, case).await?;
                self.running.insert(subject.store(), store);
            }
            if subject == Subject::Etcd {
                let version = EtcdCluster::version(&self.flags.etcd)?;
                case.note(format!("etcd {version} has {NODES} members, and its leader gets the requests."));
                if version.starts_with("3.4.") {
                    case.note(SLOW_READS_OF_OLD_ETCD);
                }
            }
        }
        Ok(())
    }

    pub fn keep_only(&mut self, subjects: &[Subject]) -> Result<()> {
        self.running.extract_if(.., |subject, _| !subjects.contains(subject)).try_for_each(|(_, store)| {
            match store {
                Store::Flotilla(cluster) => cluster.close(),
                Store::Etcd(mut cluster) => cluster.ensure_no_crash(),
                Store::Floor(_) => Ok(()),
            }
        })
    }

    async fn start_one(&self, subject: Subject, case: &Case) -> Result<Store> {
        let (flags, dataset) = (self.flags, self.flags.dataset());
        match subject {
            Subject::Flotilla | Subject::Unary => {
                self.start_flotilla(Table::Raw, dataset, RANGES, case).await
            }
            Subject::OnePhase | Subject::TwoPhase => {
                self.start_flotilla(Table::Txn, dataset, RANGES, case).await
            }
            Subject::ManyRanges => self.start_flotilla(Table::Raw, dataset, flags.ranges, case).await,
            Subject::ManyKeys => {
                self.start_flotilla(Table::Raw, Dataset::new(flags.sustained_keys, VALUE_BYTES), RANGES, case)
                    .await
            }
            Subject::Etcd | Subject::EtcdSpread => {
                case.progress(format!("loading {} keys into etcd", dataset.keys));
                let cluster = EtcdCluster::start(&flags.etcd, &flags.common.site, NODES as usize).await?;
                Load::new(dataset, 1).run(cluster.connect(Members::Leader, PATIENT_TIMEOUT).await?).await?;
                Ok(Store::Etcd(cluster))
            }
            Subject::Floor | Subject::BulkFloor => {
                case.progress(format!("loading {} keys into bare RocksDBs", dataset.keys));
                Ok(Store::Floor(Floor::loaded(&flags.common.site, dataset).await?))
            }
        }
    }

    async fn start_flotilla(
        &self,
        table: Table,
        dataset: Dataset,
        ranges: u32,
        case: &Case,
    ) -> Result<Store> {
        case.progress(format!("loading {} keys into {ranges} ranges of Flotilla", dataset.keys));
        let cluster = Cluster::start(&self.flags.common.site, NODES).await?;
        let load = Load::new(dataset, ranges);
        if table == Table::Txn {
            let connection =
                Connection::open(&cluster.endpoints(), Options::default().timeout(PATIENT_TIMEOUT)).await?;
            load.run(Transactional { connection, commit: Commit::OnePhase }).await?;
        } else {
            load.run(Flotilla(cluster.patient_client().await?)).await?;
        }
        let admin = cluster.admin()?;
        let are_spread = async || {
            let leaders: Vec<_> =
                admin.status().await?.nodes.iter().map(|node| node.leaders as f64).collect();
            let least = LEAST_SHARE * leaders.iter().sum::<f64>() / f64::from(NODES) - 1.0;
            ensure!(leaders.iter().all(|count| *count >= least), "the nodes lead {leaders:?} ranges");
            Ok(())
        };
        cluster.until("the leaders are spread", are_spread).await?;
        cluster.until_settled(self.flags.settling.settle).await?;
        Ok(Store::Flotilla(cluster))
    }

    pub fn cluster(&self, subject: Subject) -> Result<&Cluster> {
        match self.running.get(&subject.store()) {
            Some(Store::Flotilla(cluster)) => Ok(cluster),
            _ => bail!("the cluster was not started"),
        }
    }

    /// Says how many of the ranges that hold keys each node leads. Load or size may have split some.
    pub async fn note_leaders(&self, subject: Subject, name: &str, case: &mut Case) -> Result<()> {
        let cluster = self.cluster(subject)?;
        let mut ranges = cluster.admin()?.ranges().await?;
        ranges.retain(|range| range.table() == Table::Raw && !range.end.is_empty());
        let led_by = |node: u64| ranges.iter().filter(|range| range.leader == node).count();
        let leaders: Vec<_> = cluster.nodes.iter().map(|node| led_by(node.id.0)).collect();
        case.note(format!(
            "Afterwards {name} has {} ranges, of which its nodes lead {leaders:?}.",
            ranges.len()
        ));
        Ok(())
    }

    /// Makes one run once all stores are idle, and records its figures under `name`.
    pub async fn measure(
        &mut self,
        subject: Subject,
        run: Run,
        name: &str,
        case: &mut Case,
    ) -> Result<Report> {
        self.until_quiet(case).await?;
        match self.running.get_mut(&subject.store()).context("the store was not started")? {
            Store::Flotilla(cluster) if subject == Subject::Unary => {
                let target = Unary::connect(&cluster.endpoints(), Options::default()).await?;
                gauge::measure(run.run(target), run, async || gauge::of_flotilla(cluster).await, name, case)
                    .await
            }
            Store::Flotilla(cluster) if subject.store() == Subject::OnePhase => {
                let commit = if subject == Subject::OnePhase { Commit::OnePhase } else { Commit::TwoPhase };
                let connection = Connection::open(&cluster.endpoints(), Options::default()).await?;
                let work = run.run(Transactional { connection, commit });
                gauge::measure(work, run, async || gauge::of_flotilla(cluster).await, name, case).await
            }
            Store::Flotilla(cluster) => {
                let target = Flotilla(cluster.client().await?);
                gauge::measure(run.run(target), run, async || gauge::of_flotilla(cluster).await, name, case)
                    .await
            }
            Store::Etcd(cluster) => {
                cluster.ensure_no_crash()?;
                let members = if subject == Subject::EtcdSpread { Members::All } else { Members::Leader };
                let target = cluster.connect(members, Options::default().timeout).await?;
                gauge::measure(run.run(target), run, async || gauge::of_etcd(cluster), name, case).await
            }
            Store::Floor(floor) => {
                let run = if subject == Subject::BulkFloor { Run { clients: BULK_PUTS, ..run } } else { run };
                gauge::measure(floor.put(run), run, async || gauge::of_floor(), name, case).await
            }
        }
    }

    /// Lets compactions end, so that no run pays for the one before. The floor's are in this process.
    async fn until_quiet(&self, case: &mut Case) -> Result<()> {
        let cpu_seconds = || {
            let of_stores = self.running.values().map(|store| match store {
                Store::Flotilla(cluster) => cluster.cpu_seconds(),
                Store::Etcd(cluster) => cluster.cpu_seconds(),
                Store::Floor(_) => Ok(Usage::of_this_process()?.cpu_seconds),
            });
            of_stores.sum::<Result<f64>>()
        };
        let started = Instant::now();
        while started.elapsed() < QUIET_PATIENCE {
            let before = cpu_seconds()?;
            tokio::time::sleep(QUIET_WINDOW).await;
            if cpu_seconds()? - before <= QUIET_CORES * QUIET_WINDOW.as_secs_f64() {
                return Ok(());
            }
        }
        case.note(format!("One run began with a store still busy after {} s.", QUIET_PATIENCE.as_secs()));
        Ok(())
    }
}
