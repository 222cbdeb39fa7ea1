//! A mock cluster. Its nodes are real servers over one shared [`World`], which tests arrange and inspect.

mod commands;
mod node;
mod services;
mod world;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use flotilla_client::{Client, Options};
use parking_lot::{Mutex, MutexGuard};

use self::node::Node;
pub use self::world::{Fault, World};

/// For calls that must succeed. Reached only when a test fails.
pub const AMPLE: Duration = Duration::from_secs(60);
/// For calls that can only time out.
pub const BRIEF: Duration = Duration::from_secs(1);

/// Nodes 1 to 3, and at first one range that node 1 leads.
pub struct Cluster {
    world: Arc<Mutex<World>>,
    nodes: Vec<Node>,
}

impl Cluster {
    pub fn start() -> Self {
        let world = Arc::new(Mutex::new(World::new()));
        let nodes: Vec<_> = (1..=3).map(|id| Node::start(id, world.clone())).collect();
        world.lock().addresses = nodes.iter().map(Node::address).collect();
        Self { world, nodes }
    }

    pub fn world(&self) -> MutexGuard<'_, World> {
        self.world.lock()
    }

    pub fn endpoints(&self) -> Vec<String> {
        self.world().addresses.clone()
    }

    pub fn node(&mut self, id: usize) -> &mut Node {
        &mut self.nodes[id - 1]
    }

    pub async fn client(&self) -> Client {
        self.client_with_timeout(AMPLE).await
    }

    pub async fn client_with_timeout(&self, timeout: Duration) -> Client {
        Client::connect_with(&self.endpoints(), Options::default().timeout(timeout)).await.unwrap()
    }

    pub async fn wait_until(&self, condition: impl Fn(&World) -> bool) {
        let met = async {
            let mut polls = tokio::time::interval(Duration::from_millis(1));
            while !condition(&self.world()) {
                polls.tick().await;
            }
        };
        tokio::time::timeout(AMPLE, met).await.expect("the condition is met");
    }
}

/// One pair for each letter, with the letter as both key and value.
pub fn pairs(letters: &str) -> Vec<(Bytes, Bytes)> {
    keys(letters).into_iter().map(|key| (key.clone(), key)).collect()
}

pub fn keys(letters: &str) -> Vec<Bytes> {
    letters.bytes().map(|letter| vec![letter].into()).collect()
}
