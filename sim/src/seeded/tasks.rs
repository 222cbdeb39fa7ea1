//! Runs async tasks on simulated time, in the order in which they were spawned.
//!
//! A task on a node stops while the node is paused, and is dropped when it crashes.

use std::cell::{Cell, RefCell, RefMut};
use std::future::poll_fn;
use std::ops::{Deref, RangeInclusive};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{self, Poll, Waker};
use std::time::Duration;

use flotilla_proto::NodeId;
use flotilla_raftstore::Time;

use super::World;
use crate::cluster::View;
use crate::{Answer, Sim};

/// What a task is waiting for.
#[derive(Clone, Copy, Default)]
struct Wait {
    until: Time,
    /// Any step may bring what it wants.
    is_watching: bool,
}

struct Task {
    /// A node, and the life of its process.
    host: Option<(NodeId, u64)>,
    wait: Wait,
    future: Pin<Box<dyn Future<Output = ()>>>,
}

#[derive(Default)]
pub(super) struct Spawner {
    spawned: RefCell<Vec<Task>>,
    /// Left by the task that is being polled.
    wait: Cell<Wait>,
}

pub(super) struct Executor {
    world: Rc<World>,
    tasks: Vec<Task>,
}

impl Executor {
    pub fn new(world: World) -> Self {
        Self { world: world.into(), tasks: Vec::new() }
    }

    /// For tasks outside the cluster.
    pub fn context(&self) -> Context {
        Context { world: self.world.clone(), node: None }
    }

    pub fn drop_outside_tasks(&mut self) {
        self.tasks.append(&mut self.world.spawner.spawned.take());
        self.tasks.retain(|task| task.host.is_some());
    }

    pub fn run_for(&mut self, duration: Duration) {
        let end = self.world.sim.borrow().now + duration;
        while self.world.sim.borrow().now < end {
            let due = self.poll_tasks();
            self.world.sim.borrow_mut().skip_to(due.min(end));
        }
    }

    /// Returns when one of them needs a step next.
    fn poll_tasks(&mut self) -> Time {
        let World { sim, spawner, .. } = &*self.world;
        let (now, mut due) = (sim.borrow().now, Time::MAX);
        let _span = tracing::trace_span!("at", ms = now.as_millis()).entered();
        self.tasks.append(&mut spawner.spawned.borrow_mut());
        self.tasks.retain_mut(|task| {
            if let Some((node, life)) = task.host {
                let sim = sim.borrow();
                if sim.node(node).life() != Some(life) || !sim.node(node).is_running() {
                    return sim.node(node).life() == Some(life);
                }
            }
            if task.wait.is_watching || task.wait.until <= now {
                if task.future.as_mut().poll(&mut task::Context::from_waker(Waker::noop())).is_ready() {
                    // Another task may be waiting for this one.
                    due = now;
                    return false;
                }
                task.wait = spawner.wait.get();
            }
            due = due.min(task.wait.until);
            true
        });
        if spawner.spawned.borrow().is_empty() { due } else { now }
    }
}

impl Drop for Executor {
    /// Tasks hold the world, which holds those not yet begun.
    fn drop(&mut self) {
        self.world.spawner.spawned.take();
    }
}

/// A task's hold on the world, and the node that it runs on.
#[derive(Clone)]
pub(super) struct Context {
    world: Rc<World>,
    node: Option<NodeId>,
}

impl Deref for Context {
    type Target = World;

    fn deref(&self) -> &World {
        &self.world
    }
}

impl Context {
    pub fn sim(&self) -> RefMut<'_, Sim> {
        self.world.sim.borrow_mut()
    }

    pub fn now(&self) -> Time {
        self.sim().now
    }

    pub fn node(&self) -> NodeId {
        self.node.expect("the task runs on a node")
    }

    /// What the task's own node knows.
    pub fn view(&self) -> RefMut<'_, View> {
        RefMut::map(self.sim(), |sim| &mut sim.node_mut(self.node()).process.as_mut().expect("it is up").view)
    }

    pub fn spawn<F: Future<Output = ()> + 'static>(&self, task: impl FnOnce(Self) -> F) {
        self.spawn_at(self.node, task);
    }

    /// Does nothing if the node is down.
    pub fn spawn_on<F: Future<Output = ()> + 'static>(&self, node: NodeId, task: impl FnOnce(Self) -> F) {
        self.spawn_at(Some(node), task);
    }

    fn spawn_at<F: Future<Output = ()> + 'static>(&self, node: Option<NodeId>, task: impl FnOnce(Self) -> F) {
        let host = node.and_then(|node| Some((node, self.sim().node(node).life()?)));
        if host.is_some() == node.is_some() {
            let future = Box::pin(task(Self { world: self.world.clone(), node }));
            self.spawner.spawned.borrow_mut().push(Task { host, wait: Wait::default(), future });
        }
    }

    pub async fn sleep(&self, duration: Duration) {
        let until = self.now() + duration;
        self.wait(Wait { until, is_watching: false }, || None::<()>).await;
    }

    pub async fn sleep_ms(&self, between: RangeInclusive<u64>) {
        self.sleep(Duration::from_millis(self.draw(between))).await;
    }

    /// Looks after every step, until it finds something or its patience ends.
    pub async fn watch<T>(&self, patience: Duration, look: impl FnMut() -> Option<T>) -> Option<T> {
        let until = self.now().saturating_add(patience);
        self.wait(Wait { until, is_watching: true }, look).await
    }

    pub async fn answer<T: Clone>(&self, answer: Answer<T>, patience: Duration) -> Option<T> {
        self.watch(patience, || answer.peek()).await.flatten()
    }

    fn wait<T>(&self, wait: Wait, mut look: impl FnMut() -> Option<T>) -> impl Future<Output = Option<T>> {
        poll_fn(move |_| match look() {
            None if self.now() < wait.until => {
                self.spawner.wait.set(wait);
                Poll::Pending
            }
            found => Poll::Ready(found),
        })
    }

    pub fn draw(&self, between: RangeInclusive<u64>) -> u64 {
        self.rng.borrow_mut().u64(between)
    }

    pub fn chance(&self, probability: f64) -> bool {
        self.rng.borrow_mut().f64() < probability
    }

    pub fn pick<T>(&self, among: impl IntoIterator<Item = T>) -> Option<T> {
        let among: Vec<_> = among.into_iter().collect();
        self.rng.borrow_mut().choice(among)
    }

    pub fn any_node(&self) -> NodeId {
        self.mix.nodes[self.rng.borrow_mut().usize(..self.mix.nodes.len())]
    }
}
