//! Reads a span page by page, across ranges, in either direction.

use bytes::Bytes;
use flotilla_proto::limits::{MAX_KEY_BYTES, MAX_READ_BYTES, MAX_VALUE_BYTES};
use flotilla_proto::tikv::kvrpcpb::{KvPair, RawScanRequest};

use crate::operation::Operation;
use crate::routes::Position;
use crate::span::Span;
use crate::wire::{Reply, Request, mismatched_reply};
use crate::{Error, WriteError};

/// This many pairs fit in a reply whatever their size.
pub(crate) const SAFE_READ_PAIRS: usize = MAX_READ_BYTES / (MAX_KEY_BYTES + MAX_VALUE_BYTES);
const PAGE_BYTES: usize = 4 << 20;
const PAGE_PAIRS: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Direction {
    Ascending,
    Descending,
}

pub(crate) async fn run(
    mut operation: Operation<'_>,
    mut unread: Option<Span>,
    direction: Direction,
    limit: usize,
) -> Result<Vec<(Bytes, Bytes)>, Error> {
    let reverse = direction == Direction::Descending;
    let (mut found, mut pager) = (Vec::new(), Pager::new());
    while let Some(span) = &unread
        && found.len() < limit
    {
        let asked = pager.pairs.min(limit - found.len());
        let position = if reverse { Position::Below(&span.to) } else { Position::At(&span.from) };
        let served = operation.request(position, |route, context| {
            let Span { from, to } = span.inside(route);
            let (start_key, end_key) = if reverse { (to, from) } else { (from, to) };
            let limit = asked as u32;
            Request::RawScan(RawScanRequest {
                context,
                start_key,
                end_key,
                limit,
                reverse,
                ..Default::default()
            })
        });
        let (page, route) = match served.await.map_err(WriteError::into_cause) {
            Ok((Reply::RawScan(reply), route)) => (reply.kvs, route),
            Ok(_) => return Err(mismatched_reply()),
            Err(Error::Refused(_)) if asked > SAFE_READ_PAIRS => {
                pager.refused(asked);
                continue;
            }
            Err(error) => return Err(error),
        };
        let inside = span.inside(&route);
        if page.len() > asked || !page.iter().all(|pair| inside.contains(&pair.key)) {
            return Err(Error::malformed("a scan's reply goes beyond what was asked"));
        }
        // A short page means that the range has no more.
        unread = match (page.last().filter(|_| page.len() == asked), direction) {
            (Some(last), Direction::Ascending) => span.above_key(&last.key),
            (Some(last), Direction::Descending) => span.below_key(&last.key),
            (None, Direction::Ascending) => span.above_range(&route),
            (None, Direction::Descending) => span.below_key(&route.start),
        };
        pager.received(&page);
        found.extend(page.into_iter().map(|pair| (pair.key, pair.value)));
    }
    Ok(found)
}

/// Sizes pages. A request limits only the number of pairs, and a node refuses a reply that is too
/// large. So the first page is safe, and each later one is sized by the one before.
struct Pager {
    pairs: usize,
    /// Pairs to read in safe pages, because large values lie somewhere among them.
    careful_for: usize,
}

impl Pager {
    fn new() -> Self {
        Self { pairs: SAFE_READ_PAIRS, careful_for: 0 }
    }

    fn refused(&mut self, asked: usize) {
        *self = Self { pairs: SAFE_READ_PAIRS, careful_for: asked };
    }

    fn received(&mut self, page: &[KvPair]) {
        let Some(largest) = page.iter().map(|pair| pair.key.len() + pair.value.len()).max() else { return };
        self.careful_for = self.careful_for.saturating_sub(page.len());
        let most = if self.careful_for > 0 { SAFE_READ_PAIRS } else { PAGE_PAIRS };
        self.pairs = (PAGE_BYTES / largest.max(1)).clamp(1, most);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn page(pairs: usize, value_bytes: usize) -> Vec<KvPair> {
        vec![KvPair { key: Bytes::new(), value: vec![0; value_bytes].into() }; pairs]
    }

    #[test]
    fn pages_follow_the_size_of_the_values() {
        let mut pager = Pager::new();
        for (value_bytes, pairs) in [(0, PAGE_PAIRS), (64 << 10, 64), (MAX_VALUE_BYTES, 1)] {
            pager.received(&page(1, value_bytes));
            assert_eq!(pager.pairs, pairs);
        }
    }

    #[test]
    fn pages_stay_safe_until_a_refused_stretch_is_passed() {
        let mut pager = Pager::new();
        pager.refused(20);
        pager.received(&page(15, 1));
        assert_eq!(pager.pairs, SAFE_READ_PAIRS);
        pager.received(&page(15, 1));
        assert_eq!(pager.pairs, PAGE_PAIRS);
    }
}
