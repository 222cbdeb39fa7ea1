//! Scans at a version, in either direction.
//!
//! A scan gathers each key's head and latest version, and jumps over long runs of its other records.
//! Nothing lies between those two, so they always come from one moment.

use std::ops::ControlFlow::{self, Break, Continue};

use bytes::Bytes;
use flotilla_proto::tikv::kvrpcpb::{ScanRequest, ScanResponse};
use flotilla_proto::txn::{Head, Lock, Version};
use flotilla_proto::txn_keys::{self, Kind, Slot};
use flotilla_proto::{Malformed, Span};

use crate::reads::{Pairs, Sight, Viewpoint};
use crate::records::Record;
use crate::view::try_scan;
use crate::{Error, Read, Reader};

/// A jump costs about as much as stepping over this many records.
const STEPS_BEFORE_JUMP: usize = 32;
/// Sorts after every kind of record.
const AFTER_RECORDS: u8 = u8::MAX;
const DAMAGED_KEY: Malformed = Malformed("a key of the txn table is damaged");

/// The stored keys that a scan asks for.
pub fn scanned_span(scan: &ScanRequest) -> Span {
    let ScanRequest { start_key, end_key, .. } = scan;
    if scan.reverse { txn_keys::span(end_key, start_key) } else { txn_keys::span(start_key, end_key) }
}

struct Scanner<'a> {
    request: &'a ScanRequest,
    reader: &'a Reader<'a>,
    viewpoint: Viewpoint,
    pairs: Pairs,
    /// What has been seen of the current key.
    bound: Vec<u8>,
    lock: Option<Lock>,
    latest: Option<Version>,
    steps: usize,
}

impl Read for ScanRequest {
    type Reply = ScanResponse;

    fn read(&self, reader: &Reader<'_>, range: &Span) -> Result<ScanResponse, Error> {
        let mut scanner = Scanner {
            request: self,
            reader,
            viewpoint: Viewpoint::new(reader, self.context.as_ref(), self.version)?,
            pairs: Pairs::default(),
            bound: Vec::new(),
            lock: None,
            latest: None,
            steps: 0,
        };
        let mut rest = Some(scanned_span(self).intersection(range));
        while let Some(span) = rest.take() {
            try_scan(reader.view, &span, self.reverse, |key, value| {
                Ok(scanner.visit(key, value)?.map_break(|jump| {
                    rest = jump.map(|to| match self.reverse {
                        true => Span { end: to, ..span.clone() },
                        false => Span { start: to, ..span.clone() },
                    });
                }))
            })?;
        }
        scanner.finish_key()?;
        Ok(ScanResponse { pairs: scanner.pairs.list, ..ScanResponse::default() })
    }
}

impl Scanner<'_> {
    /// Breaks off with the stored key to go on from, or with none at the end.
    fn visit(&mut self, stored_key: &[u8], value: &[u8]) -> Result<ControlFlow<Option<Bytes>>, Error> {
        let (bound, kind) = txn_keys::parse(stored_key).ok_or(DAMAGED_KEY)?;
        if bound != self.bound {
            self.finish_key()?;
            if self.pairs.list.len() >= self.request.limit as usize {
                return Ok(Break(None));
            }
            bound.clone_into(&mut self.bound);
        }
        let (value, space) = (|| Bytes::copy_from_slice(value), self.reader.space);
        if kind == Kind::Txn(space, Slot::Head) {
            self.lock = Head::from_stored(&value())?.lock;
        } else if kind == Kind::Txn(space, Slot::Latest) {
            self.latest = Some(Version::from_stored(&value())?);
        } else {
            self.steps += 1;
            if self.steps >= STEPS_BEFORE_JUMP {
                self.steps = 0;
                return Ok(Break(Some(self.jump_from(stored_key))));
            }
        }
        Ok(Continue(()))
    }

    /// To the current key's head and latest version if they are still to come, or else past the key.
    fn jump_from(&self, stored_key: &[u8]) -> Bytes {
        let head = self.reader.stored_key(&self.bound, Slot::Head);
        match (self.request.reverse, *stored_key < *head) {
            (false, true) => head,
            (false, false) => [&self.bound[..], &[AFTER_RECORDS]].concat().into(),
            (true, true) => Bytes::copy_from_slice(&self.bound),
            (true, false) => self.reader.stored_key(&self.bound, Slot::Past(u64::MAX)),
        }
    }

    fn finish_key(&mut self) -> Result<(), Error> {
        let (lock, latest) = (self.lock.take(), self.latest.take());
        self.steps = 0;
        if lock.is_none() && latest.is_none() {
            return Ok(());
        }
        let key = txn_keys::user_key(&self.bound).ok_or(DAMAGED_KEY)?.into();
        let sight = match (lock.and_then(|lock| self.viewpoint.through(&key, lock)), latest) {
            (Some(sight), _) => sight,
            (None, Some(latest)) => self.reader.value_at(&self.bound, latest, self.viewpoint.version)?.into(),
            (None, None) => Sight::Absent,
        };
        match sight {
            Sight::Value(_) if self.request.key_only => self.pairs.add(key, Sight::Value(Bytes::new())),
            sight => self.pairs.add(key, sight),
        }
    }
}
