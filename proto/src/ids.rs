//! Ids as types, so that swapped arguments do not compile. None is ever reused.

use std::fmt;

macro_rules! id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u64);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

id! {
    /// Names a node's folder for its whole life. A wiped node joins under a new id.
    NodeId
}

id! {
    /// Names a range for its whole life.
    RangeId
}

id! {
    /// Names one membership of one range. A node that leaves a range and returns gets a higher id.
    ReplicaId
}

impl RangeId {
    /// The only range of the system table.
    pub const SYSTEM: Self = Self(1);
}

impl ReplicaId {
    /// Above every real id. As a tombstone, it says that the whole range has been merged away.
    pub const ALL: Self = Self(crate::limits::MAX_COUNTER - 1);
}
