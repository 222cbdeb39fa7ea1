//! What is wrong with the disks of this node and of the others.

use std::sync::atomic::Ordering;

use flotilla_proto::NodeId;
use flotilla_proto::peer::Ailments;

use super::Cluster;

impl Cluster {
    pub fn ailments_of<T>(&self, node: NodeId, read: impl FnOnce(&Ailments) -> T) -> T {
        if node == self.me {
            read(&self.own_ailments.read())
        } else {
            self.of_other(node, |other| read(&other.ailments))
        }
    }

    /// Returns whether that made a difference. It is called several times a second.
    pub fn change_ailments(&self, change: impl FnOnce(&mut Ailments)) -> bool {
        let is_another_full = self.is_any_other(|other| other.ailments.is_full);
        let mut own = self.own_ailments.write();
        let before = own.clone();
        change(&mut own);
        self.may_have_full_nodes.store(own.is_full || is_another_full, Ordering::Relaxed);
        let is_news = *own != before;
        drop(own);
        if is_news {
            self.local.announce();
        }
        is_news
    }

    /// Spares the usual write a look at each voter.
    pub fn may_have_full_nodes(&self) -> bool {
        self.may_have_full_nodes.load(Ordering::Relaxed)
    }
}
