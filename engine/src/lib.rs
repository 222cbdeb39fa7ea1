//! A node's folder and the two stores in it: RocksDB for data, and one Raft log for all ranges.
//!
//! # Invariants
//! 1. RocksDB's own write-ahead log is off. After a crash it holds what it last flushed.
//! 2. Column families flush together, so a range's applied index always matches its data.

mod checksum;
mod clearing;
mod crash;
mod damage;
mod data;
mod disk;
mod error;
mod export;
mod folder;
mod garbage;
mod halving;
mod import;
mod log;
mod memory;
mod native;
mod options;
mod pace;
pub mod raw_value;
mod reclaim;
mod reserve;
mod write;

use std::path::Path;

use flotilla_proto::storage::{ClusterRecord, NodeIdentity};

pub use checksum::{Digest, Horizon};
pub use crash::{crash_point, hang_point, hang_switch};
pub use damage::DataFile;
pub use data::{Data, Direction, Lookup, ReadView, Tier};
pub use disk::{DataOp, Disk, LogOp, StoredLog};
pub use error::{Error, IoContext, Result};
pub use export::{Checkpoint, Excerpt, Export, Merge, PATCH_FILE_BYTES, PatchSink, PatchWriter};
pub use folder::Folder;
pub use garbage::Garbage;
pub use import::{Imported, verify_file};
pub use log::Log;
pub use memory::MemoryBudget;
pub use native::exit_at_once;
pub use reserve::{Reserve, Room, Space};

const IDENTITY: &[u8] = b"identity";
const CLUSTER: &[u8] = b"cluster";

pub struct Engine {
    pub data: Data,
    pub log: Log,
    pub memory: MemoryBudget,
    /// Last, so that its lock outlives the stores.
    pub folder: Folder,
}

impl Engine {
    /// Opens a node's folder, creating it if it is new, with the memory of a node that has the machine alone.
    pub fn open(dir: &Path) -> Result<Self> {
        Self::open_with(dir, MemoryBudget::for_this_machine(1), None)
    }

    pub fn open_with(dir: &Path, memory: MemoryBudget, reserve_bytes: Option<u64>) -> Result<Self> {
        let folder = Folder::open(dir, reserve_bytes)?;
        Ok(Self { data: Data::open(&folder, memory)?, log: Log::open(&folder.wal())?, memory, folder })
    }

    /// To be called several times a second. It keeps the reserve, and keeps compactions from filling the disk.
    pub fn look_after_space(&self) -> Result<Room> {
        let reserve = &self.folder.reserve;
        let room = reserve.adjust()?;
        self.data.fit_compactions(room, reserve.room_for_compactions()?);
        Ok(room)
    }

    /// The node that this folder belongs to, if it has been used before.
    pub fn identity(&self) -> Result<Option<NodeIdentity>> {
        let in_log: Option<NodeIdentity> = self.log.node_record(IDENTITY)?;
        let in_data: Option<NodeIdentity> = self.data.node_record(IDENTITY)?;
        // The data's copy is written first, so a crash can leave it one step ahead, but never behind.
        match (in_log, in_data) {
            (None, None) => Ok(None),
            (None, Some(data)) if data.node == 0 => Ok(None),
            (Some(log), Some(data)) if log == data || (log.node == 0 && log.token == data.token) => {
                Ok(Some(log))
            }
            _ => Err(Error::MismatchedStores { dir: self.folder.root().to_owned() }),
        }
    }

    /// Records who the node is. A crash before this returns leaves the identity as it was.
    pub fn set_identity(&self, identity: &NodeIdentity, cluster: Option<&ClusterRecord>) -> Result<()> {
        self.data.put_node_record(IDENTITY, identity)?;
        if let Some(cluster) = cluster {
            self.remember_cluster(cluster)?;
        }
        self.log.put_node_record(IDENTITY, identity)
    }

    /// The newest cluster record that the node has seen.
    pub fn remembered_cluster(&self) -> Result<Option<ClusterRecord>> {
        self.log.node_record(CLUSTER)
    }

    /// From then on, compaction goes by the record's safe point.
    pub fn remember_cluster(&self, cluster: &ClusterRecord) -> Result<()> {
        self.log.put_node_record(CLUSTER, cluster)?;
        self.data.raise_safe_point(cluster.safe_point);
        Ok(())
    }
}
