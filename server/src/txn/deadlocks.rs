//! Ends deadlocks, with no coordinator.
//!
//! A node on which a transaction has waited for a while asks the others for their waits. It refuses a
//! waiter of its own that is the youngest in a cycle, so each cycle loses just one transaction.

use std::sync::Arc;
use std::time::Duration;

use flotilla_proto::NodeId;
use flotilla_proto::peer::Wait;
use rustc_hash::{FxHashMap, FxHashSet};

use super::waits::MAX_WAITERS;
use crate::node::Node;
use crate::peers::Lane;

const LOOK_INTERVAL: Duration = Duration::from_millis(50);
const PEER_PATIENCE: Duration = Duration::from_millis(300);

pub(super) async fn keep_breaking(node: Arc<Node>) {
    let waits = &node.transactions.waits;
    loop {
        let earlier = waits.list();
        if earlier.is_empty() {
            waits.begun.notified().await;
            continue;
        }
        tokio::time::sleep(LOOK_INTERVAL).await;
        let mut local = waits.list();
        let mut all: Vec<_> = local.iter().map(|(_, wait)| *wait).collect();
        local.retain(|(ticket, _)| earlier.binary_search_by(|(other, _)| other.cmp(ticket)).is_ok());
        if local.is_empty() {
            continue;
        }
        let others = node.cluster.others().into_iter().filter(|other| node.cluster.is_up(*other));
        let answers = futures::future::join_all(others.map(|other| waits_on(&node, other))).await;
        all.extend(answers.into_iter().flatten().flatten());
        let judge = move || {
            let graph = Graph::new(&all);
            local.retain(|(_, wait)| graph.is_youngest_in_cycle(*wait));
            local
        };
        for (ticket, _) in tokio::task::spawn_blocking(judge).await.unwrap_or_default() {
            waits.end_in_deadlock(&ticket);
        }
    }
}

/// A cycle through a node that does not answer is found later, if it lasts.
async fn waits_on(node: &Node, other: NodeId) -> Option<Vec<Wait>> {
    let mut client = node.peers.client(other, Lane::Control).ok()?;
    let call = client.list_waits(node.peers.caller(other));
    let mut waits = tokio::time::timeout(PEER_PATIENCE, call).await.ok()?.ok()?.into_inner().waits;
    waits.truncate(MAX_WAITERS);
    Some(waits)
}

/// Those for whom each transaction waits.
struct Graph(FxHashMap<u64, Vec<u64>>);

impl Graph {
    fn new(waits: &[Wait]) -> Self {
        let mut holders = FxHashMap::<_, Vec<_>>::default();
        waits.iter().for_each(|wait| holders.entry(wait.waiter).or_default().push(wait.holder));
        Self(holders)
    }

    fn is_youngest_in_cycle(&self, Wait { waiter, holder }: Wait) -> bool {
        let (mut seen, mut to_visit) = (FxHashSet::default(), vec![holder]);
        while let Some(next) = to_visit.pop() {
            if next == waiter {
                return true;
            }
            if next < waiter && seen.insert(next) {
                to_visit.extend(self.0.get(&next).into_iter().flatten());
            }
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn victims(waits: &[(u64, u64)]) -> Vec<u64> {
        let waits: Vec<_> = waits.iter().map(|&(waiter, holder)| Wait { waiter, holder }).collect();
        let graph = Graph::new(&waits);
        waits.iter().filter(|wait| graph.is_youngest_in_cycle(**wait)).map(|wait| wait.waiter).collect()
    }

    #[test]
    fn each_cycle_loses_its_youngest_and_bystanders_are_spared() {
        assert_eq!(victims(&[(3, 2), (2, 1), (9, 1)]), [0; 0]);
        assert_eq!(victims(&[(1, 3), (3, 2), (2, 1), (9, 1)]), [3]);
        assert_eq!(victims(&[(1, 2), (2, 1), (1, 5), (5, 4), (4, 1)]), [2, 5]);
    }
}
