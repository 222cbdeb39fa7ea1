//! Mutual TLS, as nodes and our own clients use it.
//!
//! # Invariants
//! 1. One list of CAs judges both ends, and this end's own certificate too.
//! 2. Only a whole, valid set of files is ever in force.
//! 3. Only a node's certificate is accepted from a server.
//! 4. No session is resumed, so every connection's certificates are verified in full.
//! 5. Once a CA is no longer listed, nothing more is read from a connection that relied on it.

mod accept;
mod connect;
mod credentials;
mod explain;
mod files;
#[cfg(feature = "flags")]
mod flags;
mod identity;
#[cfg(feature = "issue")]
mod issue;
mod reload;
mod stream;

pub use accept::starts_with_tls;
pub use connect::{connect, connect_lazy};
pub use explain::Error;
pub use files::Files;
#[cfg(feature = "flags")]
pub use flags::Flags;
pub use identity::{Identity, Role};
#[cfg(feature = "issue")]
pub use issue::{Authority, Holder};
pub use reload::Tls;
pub use stream::Stream;
