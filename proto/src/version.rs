//! Which nodes can work together.
//!
//! The protocol's number rises when nodes start to send each other something that an earlier build
//! would misread. A build speaks a run of numbers, and works with any node whose run overlaps it.

use std::sync::LazyLock;
use std::{env, fmt};

use crate::peer::{Protocols, Version};

const SPOKEN: Protocols = Protocols { oldest: 1, newest: 1 };
/// What a caller speaks that does not say.
const FIRST: Protocols = Protocols { oldest: 1, newest: 1 };
const RELEASE_BYTES: usize = 64;

impl Protocols {
    /// In a debug build, `FLOTILLA_PROTOCOLS=OLDEST-NEWEST` makes the node pass for another release.
    pub fn ours() -> Self {
        static OURS: LazyLock<Option<Protocols>> = LazyLock::new(|| {
            let pretended = env::var("FLOTILLA_PROTOCOLS").ok().filter(|_| cfg!(debug_assertions))?;
            let (oldest, newest) = pretended.split_once('-')?;
            Some(Protocols { oldest: oldest.parse().ok()?, newest: newest.parse().ok()? })
        });
        OURS.unwrap_or(SPOKEN)
    }

    /// Whether this node can work with one that speaks `theirs`.
    pub fn check(theirs: Option<Self>) -> Result<(), Mismatch> {
        let theirs = Self::stated(theirs);
        if Self::ours().overlaps(theirs) { Ok(()) } else { Err(Mismatch { theirs }) }
    }

    pub fn stated(stated: Option<Self>) -> Self {
        stated.unwrap_or(FIRST)
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.oldest.max(other.oldest) <= self.newest.min(other.newest)
    }
}

impl fmt::Display for Protocols {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self { oldest, newest } if oldest == newest => write!(f, "protocol {newest}"),
            Self { oldest, newest } => write!(f, "protocols {oldest} to {newest}"),
        }
    }
}

impl Version {
    pub fn ours() -> Self {
        Self { release: env!("CARGO_PKG_VERSION").into(), protocols: Some(Protocols::ours()) }
    }

    /// Whether it is fit to be kept and shown.
    pub fn is_well_formed(&self) -> bool {
        self.release.len() <= RELEASE_BYTES && self.release.bytes().all(|byte| byte.is_ascii_graphic())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "the node that was called runs flotilla {release} with {ours}, and the caller speaks {theirs}; \
     run the same release on both, and skip none when you upgrade",
    release = env!("CARGO_PKG_VERSION"),
    ours = Protocols::ours()
)]
pub struct Mismatch {
    pub theirs: Protocols,
}

impl From<Mismatch> for tonic::Status {
    fn from(mismatch: Mismatch) -> Self {
        Self::permission_denied(mismatch.to_string())
    }
}
