//! Stored keys and spans of them. A stored key is a table's tag followed by the table's own key.

use std::fmt;
use std::str::FromStr;

use bytes::Bytes;

use crate::Table;

impl Table {
    pub const ALL: [Self; 3] = [Self::System, Self::Raw, Self::Txn];

    pub fn name(self) -> &'static str {
        match self {
            Self::Unspecified => "unspecified",
            Self::System => "system",
            Self::Raw => "raw",
            Self::Txn => "txn",
        }
    }

    /// The table that a stored key belongs to.
    pub fn of(stored_key: &[u8]) -> Option<Self> {
        Self::ALL.into_iter().find(|table| stored_key.first() == Some(&(*table as u8)))
    }

    pub fn stored_key(self, key: &[u8]) -> Bytes {
        [&[self as u8], key].concat().into()
    }

    /// The span between two of the table's own keys, where an empty `end` is unbounded.
    pub fn span(self, start: &[u8], end: &[u8]) -> Span {
        let end = if end.is_empty() { vec![self as u8 + 1].into() } else { self.stored_key(end) };
        Span { start: self.stored_key(start), end }
    }

    pub fn whole(self) -> Span {
        self.span(b"", b"")
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Table {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let named = Self::ALL.into_iter().find(|table| table.name().eq_ignore_ascii_case(text));
        named.ok_or_else(|| format!("no table is named {text:?}; the tables are system, raw and txn"))
    }
}

/// The stored keys from `start`, inclusive, to `end`, exclusive. Both bounds are always present.
#[derive(Clone, PartialEq, Eq)]
pub struct Span {
    pub start: Bytes,
    pub end: Bytes,
}

impl Span {
    pub fn is_empty(&self) -> bool {
        self.start >= self.end
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        *self.start <= *key && *key < *self.end
    }

    pub fn covers(&self, other: &Self) -> bool {
        self.start <= other.start && other.end <= self.end
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.start < other.end && other.start < self.end
    }

    pub fn intersection(&self, other: &Self) -> Self {
        Self { start: (&self.start).max(&other.start).clone(), end: (&self.end).min(&other.end).clone() }
    }

    /// The bounds without their tags. A bound at the edge of its table comes out empty.
    pub fn table_bounds(&self) -> (Bytes, Bytes) {
        let untagged = |key: &Bytes| key.slice(key.len().min(1)..);
        (untagged(&self.start), untagged(&self.end))
    }
}

impl fmt::Debug for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{}, {})", hex::encode(&self.start), hex::encode(&self.end))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tables_tile_without_overlap() {
        assert_eq!(Table::System.whole().end, Table::Raw.whole().start);
        assert!(!Table::Raw.whole().overlaps(&Table::Txn.whole()));
        assert!(Table::Raw.whole().contains(&Table::Raw.stored_key(&[0xff; 40])));
        assert!(Table::Raw.whole().contains(&Table::Raw.stored_key(b"")));
    }

    #[test]
    fn table_bounds_undo_the_tags() {
        assert_eq!(Table::Raw.whole().table_bounds(), (Bytes::new(), Bytes::new()));
        assert_eq!(Table::Raw.span(b"a", b"m").table_bounds(), ("a".into(), "m".into()));
    }

    #[test]
    fn disjoint_spans_have_an_empty_intersection() {
        assert!(Table::Raw.span(b"a", b"c").intersection(&Table::Raw.span(b"c", b"")).is_empty());
    }
}
