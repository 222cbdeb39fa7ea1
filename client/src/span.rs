//! The part of a scan or range delete that is still to do.

use bytes::Bytes;
use flotilla_proto::limits::MAX_KEY_BYTES;

use crate::routes::Route;

/// The keys in `[from, to)`, where an empty bound is unbounded. The bounds are in order, and neither
/// is longer than a key may be. Methods return `None` when no key is left.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    pub from: Bytes,
    pub to: Bytes,
}

impl Span {
    pub fn new(from: Bytes, to: Bytes) -> Option<Self> {
        let (from, to) = (shorten(from)?, shorten(to).unwrap_or_default());
        (to.is_empty() || from < to).then_some(Self { from, to })
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        *self.from <= *key && (self.to.is_empty() || *key < *self.to)
    }

    /// The part inside a range that the span is known to overlap.
    pub fn inside(&self, route: &Route) -> Self {
        let ends_inside = route.end.is_empty() || (!self.to.is_empty() && self.to < route.end);
        let to = if ends_inside { &self.to } else { &route.end };
        Self { from: (&self.from).max(&route.start).clone(), to: to.clone() }
    }

    pub fn above_range(&self, route: &Route) -> Option<Self> {
        if route.end.is_empty() { None } else { Self::new(route.end.clone(), self.to.clone()) }
    }

    pub fn above_key(&self, key: &[u8]) -> Option<Self> {
        Self::new([key, &[0]].concat().into(), self.to.clone())
    }

    pub fn below_key(&self, key: &Bytes) -> Option<Self> {
        if key.is_empty() { None } else { Self::new(self.from.clone(), key.clone()) }
    }
}

/// The least possible key at or above `bound`, which divides the keys just as `bound` does.
fn shorten(bound: Bytes) -> Option<Bytes> {
    if bound.len() <= MAX_KEY_BYTES {
        return Some(bound);
    }
    let last = bound[..MAX_KEY_BYTES].iter().rposition(|byte| *byte != u8::MAX)?;
    Some([&bound[..last], &[bound[last] + 1]].concat().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn span(from: &'static str, to: &'static str) -> Option<Span> {
        Span::new(from.into(), to.into())
    }

    #[test]
    fn bounds_out_of_order_hold_no_keys() {
        assert_eq!(span("b", "a"), None);
        assert_eq!(span("a", "a"), None);
        assert!(span("a", "").is_some());
    }

    #[test]
    fn a_range_cuts_a_span_in_two() {
        let (all, route) = (span("", "").unwrap(), Route::sample(1, "c", "m"));
        assert_eq!(Some(all.inside(&route)), span("c", "m"));
        assert_eq!(all.above_range(&route), span("m", ""));
        assert_eq!(all.above_range(&Route::sample(2, "m", "")), None);
        assert_eq!(Some(span("d", "e").unwrap().inside(&route)), span("d", "e"));
        assert_eq!(all.below_key(&Bytes::new()), None);
    }

    #[test]
    fn stepping_past_a_longest_key_makes_no_longer_bound() {
        let (all, mut key) = (span("", "").unwrap(), vec![u8::MAX; MAX_KEY_BYTES]);
        assert_eq!(all.above_key(&key), None);
        key[..2].copy_from_slice(b"ab");
        assert_eq!(all.above_key(&key), span("ac", ""));
        assert_eq!(all.above_key(b"ab"), span("ab\0", ""));
    }
}
