//! Watches the disk's free space, and refuses writes that a majority would have no room for.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use flotilla_engine::Room;
use flotilla_proto::Descriptor;
use flotilla_proto::units::rounded_size;
use flotilla_raftstore::Input;

use crate::driver::Fatal;
use crate::kv::Failure;
use crate::node::Node;

const LOOKS_PER_SECOND: u32 = 5;

/// Takes the first look before it returns, so that a full node accepts nothing at its start.
pub(crate) fn watch(node: Arc<Node>, fatal: Fatal) -> Result<()> {
    let mut room = Room::Ample;
    node.look_at_disk(&mut room)?;
    let mut for_a_second = move || {
        for _ in 0..LOOKS_PER_SECOND {
            std::thread::sleep(Duration::from_secs(1) / LOOKS_PER_SECOND);
            node.look_at_disk(&mut room)?;
        }
        node.engine.log.grow_older().map(|age| node.peers.ages.reach(age))
    };
    std::thread::Builder::new().name("disk-watch".into()).spawn(move || {
        loop {
            if let Err(fault) = for_a_second() {
                return fatal.report(fault.into());
            }
        }
    })?;
    Ok(())
}

impl Node {
    /// For a write that adds data. One node that is full does not stop a range.
    pub fn check_room(&self, range: &Descriptor) -> Result<(), Failure> {
        if !self.cluster.may_have_full_nodes() {
            return Ok(());
        }
        let voters = || range.voters().map(|voter| voter.node);
        let is_full = |node: &_| self.cluster.ailments_of(*node, |ailments| ailments.is_full);
        let with_room = voters().filter(|node| self.cluster.is_up(*node) && !is_full(node)).count();
        match voters().find(is_full).filter(|_| with_room <= voters().count() / 2) {
            Some(full) => Err(Failure::Invalid(format!(
                "the disk of node {full} is full, so range {} takes no more data; reads and deletes still work. \
                 Delete data, or make room on the nodes that `flotilla status` names",
                range.id
            ))),
            None => Ok(()),
        }
    }

    fn look_at_disk(&self, before: &mut Room) -> flotilla_engine::Result<()> {
        let (room, damage) = (self.engine.look_after_space()?, self.engine.data.damage());
        let was = std::mem::replace(before, room);
        if was != room {
            let needed = rounded_size(self.engine.folder.reserve.bytes_to_recover());
            match room {
                Room::Ample => tracing::info!("the disk has room again"),
                Room::Full => tracing::warn!(
                    "the disk is full, until {needed} is free; the node is spending its reserve"
                ),
                Room::Exhausted => {
                    tracing::error!("the reserve is spent, so the node's replicas fall behind; free {needed}")
                }
            }
        }
        if was.min(room) == Room::Exhausted {
            let can_stand_in = |other: &_| {
                room == Room::Exhausted
                    && self.cluster.is_up(*other)
                    && !self.cluster.ailments_of(*other, |its| its.is_exhausted)
            };
            self.store.submit(Input::LeaveEntriesTo(
                self.cluster.others().into_iter().filter(can_stand_in).collect(),
            ));
        }
        let is_news = self.cluster.change_ailments(|ailments| {
            (ailments.is_full, ailments.is_exhausted) = (room < Room::Ample, room == Room::Exhausted);
            if let Some(damage) = damage.filter(|_| ailments.damage.is_empty()) {
                tracing::error!("{damage}. To mend the node, stop it, {}", super::HOW_TO_REBUILD);
                ailments.damage = damage.to_owned();
            }
        });
        if is_news {
            self.store.submit(Input::Draining(self.cluster.is_draining(self.id)));
        }
        self.metrics.disk_full.set((room < Room::Ample).into());
        self.metrics.disk_damaged.set(damage.is_some().into());
        Ok(())
    }
}
