//! Gives a command its view of a range: in memory and at once if possible, else on a thread.

use std::sync::Arc;

use bytes::Bytes;
use flotilla_engine::{Data, Direction, Lookup, Tier};
use flotilla_proto::limits::MAX_BATCH_KEYS;
use flotilla_proto::{Span, Table, txn_keys};
use flotilla_raftstore::{Permit, Refusal};
use flotilla_txn::{Error, Reader, View, Visitor, check_key};

use super::Target;
use crate::kv::{Failure, confirm, too_large};
use crate::node::Node;

/// A command on more keys would keep other tasks waiting, even with its data in memory.
const FEW_KEYS: usize = 32;

pub(super) struct Stored<'a> {
    pub data: &'a Data,
    pub tier: Tier,
}

fn unreadable(error: flotilla_engine::Error) -> Error {
    tracing::error!("a read failed: {error}");
    Error::Unreadable(error.to_string())
}

impl View for Stored<'_> {
    fn get(&self, stored_key: &[u8]) -> Result<Option<Bytes>, Error> {
        match self.data.get_within(self.tier, stored_key).map_err(unreadable)? {
            Lookup::Known(value) => Ok(value.map(Bytes::from)),
            Lookup::NeedsDisk => Err(Error::NeedsDisk),
        }
    }

    fn scan(&self, span: &Span, reverse: bool, visit: Visitor<'_>) -> Result<(), Error> {
        let direction = if reverse { Direction::Reverse } else { Direction::Forward };
        match self.tier {
            Tier::Memory => Err(Error::NeedsDisk),
            Tier::Disk => self.data.scan(span, direction, visit).map_err(unreadable),
        }
    }
}

/// The keys that a request names, as far as routing needs them.
#[derive(Default)]
pub(super) struct Extent {
    /// The bounds of the lowest and the highest.
    ends: Vec<Bytes>,
    pub is_few: bool,
}

impl Extent {
    /// Checks the keys, and notes the request's load.
    pub fn of<'k>(
        node: &Node,
        target: Target,
        keys: impl Iterator<Item = &'k Bytes>,
    ) -> Result<Self, Failure> {
        let keys: Vec<_> = keys.collect();
        if keys.len() > MAX_BATCH_KEYS {
            return Err(too_large("number of keys", keys.len(), MAX_BATCH_KEYS));
        }
        keys.iter().try_for_each(|key| check_key(target.space, key))?;
        let mut ends = Vec::from_iter(keys.iter().min().into_iter().chain(keys.iter().max()));
        ends.dedup();
        let ends: Vec<_> = ends.into_iter().map(|key| txn_keys::bound(key)).collect();
        fastrand::choice(&ends).inspect(|bound| node.load.note(target.range, bound));
        Ok(Self { ends, is_few: keys.len() <= FEW_KEYS })
    }
}

impl Node {
    /// A permit for the range, if it is as the client takes it to be.
    pub(super) async fn enter(&self, target: Target, extent: &Extent) -> Result<Permit, Failure> {
        let permit = self.read_permit(target.range).await?;
        let range = permit.descriptor();
        if range.bounds_version != target.bounds_version {
            return Err(Refusal::Changed(range.clone()).into());
        }
        if range.table() != Table::Txn {
            return Err(Failure::Invalid(format!("range {} is not in the txn table", range.id)));
        }
        match extent.ends.iter().find(|bound| !range.span.contains(bound)) {
            Some(bound) => Err(Failure::OutsideRange { stored_key: bound.clone(), range: range.clone() }),
            None => Ok(permit),
        }
    }

    /// Runs `look`, again if need be. It needs nothing that is garbage at the timestamp `oldest`.
    pub(super) async fn look<T: Send + 'static>(
        &self,
        target: Target,
        permit: &Permit,
        extent: &Extent,
        oldest: u64,
        look: impl Fn(&Reader<'_>) -> Result<T, Error> + Clone + Send + 'static,
    ) -> Result<T, Failure> {
        let mut tier = if extent.is_few { Tier::Memory } else { Tier::Disk };
        loop {
            let safe_point = self.cluster.safe_point();
            let outcome = if tier == Tier::Memory {
                look(&Reader::new(&Stored { data: &self.engine.data, tier }, target.space, safe_point))
            } else {
                let (engine, look) = (Arc::clone(&self.engine), look.clone());
                let run = move || {
                    look(&Reader::new(&Stored { data: &engine.data, tier }, target.space, safe_point))
                };
                if extent.is_few {
                    self.guards.on_disk_thread(run).await?
                } else {
                    self.guards.on_bulk_thread(run).await?
                }
            };
            confirm(permit)?;
            match outcome {
                Err(Error::NeedsDisk) => tier = Tier::Disk,
                // Compaction may have gone by the new safe point while the command was reading.
                _ if self.cluster.safe_point() > safe_point.max(oldest) => {}
                outcome => return Ok(outcome?),
            }
        }
    }
}
