//! Hands a node's leaderships to other nodes, so that it can stop without failing a request.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use flotilla_placement::NodeState;
use flotilla_proto::peer::DrainResponse;
use flotilla_proto::storage::Membership;
use flotilla_raftstore::Input;
use futures::future::join_all;

use crate::node::Node;

const HANDOVERS_AT_ONCE: usize = 256;
const BETWEEN_PASSES: Duration = Duration::from_millis(20);
const WHILE_AT_REST: Duration = Duration::from_millis(500);
const STUCK_RANGES_NAMED: usize = 20;

impl Node {
    pub fn set_draining(&self, is_draining: bool) {
        self.cluster.set_draining(is_draining);
        self.store.submit(Input::Draining(self.cluster.is_draining(self.id)));
    }

    /// Starts a hand-over for some of the ranges that the node leads, and says how many are left.
    pub async fn shed_leaderships(&self) -> DrainResponse {
        let (mut led, mut stuck, mut asked) = (self.cluster.local.led_ranges(), Vec::new(), Vec::new());
        // So that ranges whose followers are behind do not keep the others waiting.
        fastrand::shuffle(&mut led);
        let heirs = self.node_views().into_iter().filter(|node| node.state == NodeState::Up);
        let mut given: HashMap<_, usize> = heirs.map(|node| (node.id, fastrand::usize(..2))).collect();
        for range in &led {
            let heir = range.voters().filter_map(|voter| Some((*given.get(&voter.node)?, voter.node))).min();
            match heir {
                None => stuck.push(range.id.0),
                Some((count, to)) if asked.len() < HANDOVERS_AT_ONCE => {
                    given.insert(to, count + 1);
                    let range = range.id;
                    asked.push(self.store.ask(move |reply| Input::TransferLeader { range, to, reply }));
                }
                Some(_) => {}
            }
        }
        join_all(asked).await;
        let movable = (led.len() - stuck.len()) as u64;
        stuck.truncate(STUCK_RANGES_NAMED);
        DrainResponse { leaders: led.len() as u64, movable, stuck }
    }

    /// Returns when no more leaderships can be handed over, or when time is up.
    pub async fn drain(&self, patience: Duration) {
        self.set_draining(true);
        let deadline = Instant::now() + patience;
        while tokio::time::timeout_at(deadline.into(), self.shed_leaderships())
            .await
            .is_ok_and(|left| left.movable > 0)
            && Instant::now() < deadline
        {
            tokio::time::sleep(BETWEEN_PASSES).await;
        }
    }

    /// A node that is draining or leaving can still win an election that no other voter could.
    pub async fn keep_shedding(self: Arc<Self>) {
        loop {
            let is_leaving =
                self.cluster.node(self.id).is_some_and(|me| me.membership() != Membership::Active);
            let has_more = (is_leaving || self.cluster.is_draining(self.id))
                && self.shed_leaderships().await.movable > 0;
            tokio::time::sleep(if has_more { BETWEEN_PASSES } else { WHILE_AT_REST }).await;
        }
    }
}
