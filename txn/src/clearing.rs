//! Removes every record of a span, versions and locks alike, outside any transaction.
//!
//! Records go one by one, since those of other spaces lie between them.

use std::ops::ControlFlow;

use bytes::Bytes;
use flotilla_proto::Span;
use flotilla_proto::storage::Mutation;
use flotilla_proto::storage::mutation::Action;
use flotilla_proto::txn_keys::{self, Kind, Slot};

use crate::view::try_scan;
use crate::writer::STEP_BYTES;
use crate::{Error, LockEntry, Reader, Write, Writer};

const STEP_RECORDS: usize = 4096;

/// One log entry's worth of the work.
#[derive(Clone, Default)]
pub struct Clearing {
    keys: Vec<Bytes>,
    records: Vec<Bytes>,
    /// What is left of the span afterwards.
    pub rest: Option<Span>,
}

impl Clearing {
    pub fn plan(reader: &Reader<'_>, span: &Span) -> Result<Self, Error> {
        let (mut step, mut bytes) = (Self::default(), 0);
        try_scan(reader.view, span, false, |stored_key, _| {
            if step.records.len() >= STEP_RECORDS || bytes >= STEP_BYTES {
                step.rest = Some(Span { start: Bytes::copy_from_slice(stored_key), end: span.end.clone() });
                return Ok(ControlFlow::Break(()));
            }
            if matches!(txn_keys::parse(stored_key), Some((_, Kind::Txn(space, _))) if space == reader.space)
            {
                bytes += stored_key.len();
                step.keys.extend(txn_keys::user_key(stored_key).map(Bytes::from));
                step.records.push(Bytes::copy_from_slice(stored_key));
            }
            Ok(ControlFlow::Continue(()))
        })?;
        step.keys.dedup();
        Ok(step)
    }
}

impl Write for Clearing {
    type Reply = ();

    fn keys(&self) -> impl Iterator<Item = &Bytes> {
        self.keys.iter()
    }

    fn newest_timestamp(&self) -> u64 {
        0
    }

    fn evaluate(&self, writer: &mut Writer<'_>) -> Result<(), Error> {
        for key in &self.records {
            if matches!(txn_keys::parse(key), Some((_, Kind::Txn(_, Slot::Head))))
                && let Some(head) = writer.reader.view.get(key)?
            {
                // A damaged record goes too.
                writer.changes.unlocked.extend(LockEntry::of_record(key, &head).ok().flatten());
            }
            writer.changes.mutations.push(Mutation { key: key.clone(), action: Some(Action::Delete(true)) });
        }
        Ok(())
    }
}
