//! The releases that the nodes run, as each has last told this one.

use flotilla_proto::NodeId;
use flotilla_proto::peer::{Caller, Protocols, Version};
use tonic::Status;

use super::Cluster;

impl Cluster {
    /// Also for a caller that is about to be refused, so that `status` can say why it is down.
    pub fn note_version(&self, caller: &Caller, version: Version) {
        let node = NodeId(caller.from_node);
        let is_known = caller.cluster == self.id && caller.to_node == self.me.0 && version.is_well_formed();
        if is_known {
            self.update_contact(node, |contact| contact.version = Some(version));
        }
    }

    pub fn version_of(&self, node: NodeId) -> Option<Version> {
        if node == self.me { Some(Version::ours()) } else { self.contacts.read().get(&node)?.version.clone() }
    }

    /// A newcomer must be able to work with the other nodes that are up, too.
    pub fn check_newcomer(&self, protocols: Option<Protocols>) -> Result<(), Status> {
        let wanted = Protocols::stated(protocols);
        for node in self.others().into_iter().filter(|node| self.is_up(*node)) {
            let Some(Version { release, protocols }) = self.version_of(node) else { continue };
            let theirs = Protocols::stated(protocols);
            if !theirs.overlaps(wanted) {
                return Err(Status::permission_denied(format!(
                    "node {node} runs flotilla {release} with {theirs}, and the caller speaks {wanted}; finish the upgrade first"
                )));
            }
        }
        Ok(())
    }

    pub fn remark_on_version(&self, node: NodeId) -> Option<String> {
        let Version { release, protocols } = self.version_of(node)?;
        let (theirs, ours) = (Protocols::check(protocols).err()?.theirs, Protocols::ours());
        Some(format!(
            "Node {node} is refused: it runs flotilla {release} with {theirs}, and node {} speaks {ours}. \
             Run the same release on both.",
            self.me
        ))
    }
}
