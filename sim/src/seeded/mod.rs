//! A run in which a seed picks the cluster, the work and the faults.
//!
//! | Phase | Lasts | What happens |
//! |---|---|---|
//! | Storm | A fixed time | Clients, an operator, placement and faults all act at once |
//! | Recovery | Until it is complete | Only placement acts. No client wakes a range that is stuck |
//! | Audit | Until it is complete | Every key is read and written, and the histories are checked |

mod calls;
mod clients;
mod faults;
mod kv;
mod merging;
mod mix;
mod moves;
mod operator;
mod placing;
mod tasks;
mod txn;

use std::cell::{Cell, RefCell};
use std::panic::catch_unwind;
use std::time::Duration;

use flotilla_placement::Settings;
use flotilla_proto::{NodeId, RangeId, Table};

use self::kv::{Guards, KEYS};
use self::mix::Mix;
use self::tasks::{Context, Executor, Spawner};
use self::txn::Transactions;
use crate::checks::{History, Permits};
use crate::cluster::{Conditions, Holds};
use crate::scenario::founding_range;
use crate::{Answer, Counts, NODES, Sim};

const STORM: Duration = Duration::from_secs(30);
const RECOVERY_PATIENCE: Duration = Duration::from_secs(120);
const AUDIT_PATIENCE: Duration = Duration::from_secs(60);
const LOOK_EVERY: Duration = Duration::from_millis(200);

/// A run that passed every check.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Run {
    pub counts: Counts,
    /// Of every message, and when it was sent.
    pub trace_hash: u64,
    /// From the end of the faults, in simulated time.
    pub recovered_in: Duration,
}

impl Run {
    /// The error is the check that failed, or the panic of the code under test.
    pub fn of(seed: u64) -> Result<Self, String> {
        catch_unwind(|| run(seed)).map_err(|panic| match panic.downcast::<String>() {
            Ok(message) => *message,
            Err(other) => other.downcast_ref::<&str>().unwrap_or(&"a panic").to_string(),
        })
    }
}

/// What all tasks share.
struct World {
    sim: RefCell<Sim>,
    spawner: Spawner,
    mix: Mix,
    rng: RefCell<fastrand::Rng>,
    history: RefCell<History>,
    guards: [[Guards; KEYS]; NODES.len()],
    permits: RefCell<Permits>,
    transactions: Transactions,
    load: Cell<Load>,
    last_value: Cell<u64>,
    has_damaged_files: Cell<bool>,
    /// These two stand in for the cluster record.
    settings: RefCell<Settings>,
    leaving: Cell<Option<NodeId>>,
}

/// What clients are asking for.
#[derive(Clone, Copy)]
enum Load {
    Everything,
    Reads,
    Nothing,
}

impl World {
    fn new(seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed).fork();
        let mix = Mix::draw(&mut rng);
        tracing::trace!(?mix);
        let found = |(id, table)| founding_range(RangeId(id), table, &mix.nodes[..mix.founding_voters]);
        let ranges: Vec<_> = (RangeId::SYSTEM.0..).zip(Table::ALL).map(found).collect();
        Self {
            sim: Sim::founded(&ranges, mix.config.clone(), mix.conditions.clone()).into(),
            spawner: Spawner::default(),
            rng: rng.into(),
            history: RefCell::default(),
            guards: Default::default(),
            permits: RefCell::default(),
            transactions: Transactions::default(),
            load: Cell::new(Load::Everything),
            last_value: Cell::new(0),
            has_damaged_files: Cell::new(false),
            settings: mix.settings.clone().into(),
            leaving: Cell::new(None),
            mix,
        }
    }

    fn fresh_value(&self) -> u64 {
        self.last_value.update(|value| value + 1);
        self.last_value.get()
    }
}

fn run(seed: u64) -> Run {
    let mut executor = Executor::new(World::new(seed));
    storm(&mut executor);
    let recovered_in = recover(&mut executor);
    audit(&mut executor);
    let observer = executor.context().sim().observer.clone();
    let observer = observer.borrow();
    Run { counts: observer.counts.clone(), trace_hash: observer.trace_hash(), recovered_in }
}

/// Starts a node that is down, and the tasks that run on every node.
fn boot(cx: &Context, node: NodeId) {
    cx.sim().start(node);
    cx.spawn_on(node, placing::keep_placing);
    cx.spawn_on(node, placing::keep_tending);
}

fn storm(executor: &mut Executor) {
    let cx = executor.context();
    for &node in cx.mix.nodes {
        boot(&cx, node);
        cx.spawn(|cx| faults::keep_restarting(cx, node));
    }
    (0..cx.mix.clients).for_each(|_| cx.spawn(clients::keep_requesting));
    (0..cx.mix.transacting_clients).for_each(|_| cx.spawn(txn::keep_transacting));
    cx.spawn(clients::keep_varying_the_load);
    cx.spawn(operator::keep_operating);
    cx.spawn(faults::keep_breaking);
    cx.spawn(faults::cut_off_a_promise);
    executor.run_for(STORM);
    executor.drop_outside_tasks();
}

fn recover(executor: &mut Executor) -> Duration {
    let cx = executor.context();
    end_faults(&cx);
    let calm_since = cx.now();
    loop {
        executor.run_for(LOOK_EVERY);
        let sim = cx.sim();
        let Err(amiss) = sim.has_recovered(cx.mix.nodes, cx.mix.settings.replicas as usize) else {
            return sim.now - calm_since;
        };
        assert!(
            sim.now < calm_since + RECOVERY_PATIENCE,
            "long after the faults, {amiss}\n{}",
            sim.describe()
        );
    }
}

fn end_faults(cx: &Context) {
    tracing::trace!("the faults end");
    cx.sim().heal();
    let Conditions { silence, puts_off_data, .. } = cx.mix.conditions;
    cx.sim().conditions = Conditions { silence, puts_off_data, ..Conditions::default() };
    cx.leaving.set(None);
    // Nothing else trims a range that has too many voters.
    cx.settings.borrow_mut().balance = true;
    for &node in cx.mix.nodes.iter().filter(|_| cx.mix.ends_in_blackout) {
        cx.sim().crash(node);
    }
    for &node in cx.mix.nodes {
        cx.sim().node_mut(node).holds = Holds::default();
        cx.sim().node(node).disk.fuse.set(None);
        if !cx.sim().is_up(node) {
            boot(cx, node);
        }
        cx.sim().set_draining(node, false);
    }
}

fn audit(executor: &mut Executor) {
    let cx = executor.context();
    cx.mix.nodes.iter().for_each(|node| cx.sim().check_served_data(*node));
    let (reply, done) = Answer::expect();
    cx.spawn(|cx| async move {
        clients::use_every_key(&cx).await;
        if cx.mix.transacting_clients > 0 {
            txn::audit(&cx).await;
        }
        reply(());
    });
    let deadline = cx.now() + AUDIT_PATIENCE;
    while done.peek().is_none() {
        let now = cx.now();
        assert!(now < deadline, "a key is not served\n{}", cx.sim().describe());
        executor.run_for(LOOK_EVERY);
    }
    if let Err(violation) = (0..KEYS).try_for_each(|key| cx.history.borrow().is_linearizable(key)) {
        panic!("{violation}");
    }
}
