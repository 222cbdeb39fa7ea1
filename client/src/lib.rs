//! An async client for Flotilla: raw key-value operations, and administration.
//!
//! ```no_run
//! use flotilla_client::{Client, WriteError};
//!
//! # async fn example() -> Result<(), flotilla_client::Error> {
//! let client = Client::connect(&["127.0.0.1:2379"]).await?;
//! match client.put("greeting", "hello").await {
//!     Ok(()) => println!("{:?}", client.get("greeting").await?),
//!     Err(WriteError::NotDone(cause)) => println!("safe to send again: {cause}"),
//!     Err(WriteError::Unknown(cause)) => println!("may still take effect: {cause}"),
//! }
//! # Ok(())
//! # }
//! ```
//!
//! # The path of a request
//! `client` checks it. `operation` asks `routes` which node leads the key's range, gives the request
//! to the `link` to that node, and decides from the outcome whether it may be sent again. `batch`
//! and `scan` cut work that spans ranges into such requests. `wire` speaks TiKV's messages.

mod admin;
mod backoff;
mod batch;
mod client;
mod error;
mod link;
mod operation;
mod options;
mod routes;
mod scan;
mod span;
mod transport;
mod wire;

pub use admin::{Admin, RangeCopy};
pub use bytes::Bytes;
pub use client::{Client, Swap, Ttl};
pub use error::{Error, WriteError};
pub use flotilla_proto::admin::{ClusterStatus, Identity, NodeStatus, Progress, RangeInfo, Setting};
pub use flotilla_proto::{NodeId, RangeId, Table};
pub use flotilla_tls::{Error as TlsError, Files as TlsFiles, Tls};
pub use options::Options;
