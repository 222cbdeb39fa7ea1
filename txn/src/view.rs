//! What commands need of the data, and a map that provides it.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use bytes::Bytes;
use flotilla_proto::Span;
use flotilla_proto::storage::Mutation;
use flotilla_proto::storage::mutation::Action;

use crate::Error;

/// Is given a stored key and its value.
pub type Visitor<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> ControlFlow<()>;

/// Each call sees one moment, no earlier than the call before. Two calls need not see the same one.
pub trait View {
    fn get(&self, stored_key: &[u8]) -> Result<Option<Bytes>, Error>;

    /// The span may be empty, and `visit` may call the view again.
    fn scan(&self, span: &Span, reverse: bool, visit: Visitor<'_>) -> Result<(), Error>;
}

impl View for BTreeMap<Bytes, Bytes> {
    fn get(&self, stored_key: &[u8]) -> Result<Option<Bytes>, Error> {
        Ok(BTreeMap::get(self, stored_key).cloned())
    }

    fn scan(&self, span: &Span, reverse: bool, visit: Visitor<'_>) -> Result<(), Error> {
        if !span.is_empty() {
            let mut records = self.range::<Bytes, _>(&span.start..&span.end);
            let next = || if reverse { records.next_back() } else { records.next() };
            let _ = std::iter::from_fn(next).try_for_each(|(key, value)| visit(key, value));
        }
        Ok(())
    }
}

/// Does to a map what the log does to a replica.
pub fn apply(data: &mut BTreeMap<Bytes, Bytes>, mutations: Vec<Mutation>) {
    for Mutation { key, action } in mutations {
        match action {
            Some(Action::Put(value)) => drop(data.insert(key, value)),
            Some(Action::Delete(_)) => drop(data.remove(&key)),
            Some(Action::DeleteUntil(end)) => data.retain(|stored, _| !(&key..&end).contains(&stored)),
            None => {}
        }
    }
}

/// A scan whose visitor may fail.
pub(crate) fn try_scan(
    view: &dyn View,
    span: &Span,
    reverse: bool,
    mut visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>, Error>,
) -> Result<(), Error> {
    let mut failure = None;
    view.scan(span, reverse, &mut |key, value| {
        visit(key, value).unwrap_or_else(|error| {
            failure = Some(error);
            ControlFlow::Break(())
        })
    })?;
    failure.map_or(Ok(()), Err)
}
