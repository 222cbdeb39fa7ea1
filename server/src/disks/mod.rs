//! How a node looks after its disk: the space on it, damage to its files, and replicas that differ.
//!
//! A node whose disk is full or damaged counts as draining, so it hands its leaderships to sound nodes.

mod age;
mod checksums;
mod compare;
mod patrol;
mod room;

use anyhow::anyhow;

pub(crate) use self::age::Ages;
pub(crate) use self::checksums::Checksums;
pub(crate) use self::compare::{compare, rebuild};
pub(crate) use self::patrol::keep_checking;
pub(crate) use self::room::watch;

pub const HOW_TO_REBUILD: &str = "empty its folder and start it with --join, and it is rebuilt from \
     the other replicas. First see in `flotilla status` that every range is served without it";

/// Adds the remedy to a fault that has stopped the node.
pub(crate) fn with_remedy(fault: anyhow::Error) -> anyhow::Error {
    let text = format!("{fault:#}");
    if fault.downcast_ref().is_some_and(flotilla_engine::Error::is_damage) {
        anyhow!("{text}. To mend the node, {HOW_TO_REBUILD}")
    // RocksDB passes on only the system's words.
    } else if ["No space left", "Disk quota exceeded"].iter().any(|words| text.contains(words)) {
        anyhow!(
            "{text}. The disk is full: start the node again, and it spends its reserve, or else free some space first"
        )
    } else {
        fault
    }
}
