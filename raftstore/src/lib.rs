//! The replicas of one node, as a state machine that owns no clock, socket, file or thread.
//!
//! A driver feeds the [`Store`] with [`Input`]s and ticks, and carries out the [`Work`] it returns.
//! Only [`recover`] and [`DiskJob::run`] touch a disk, and the driver decides when and where.

mod command;
mod config;
mod context;
mod gate;
mod input;
mod jobs;
mod message;
mod recovery;
mod replica;
mod salvage;
mod store;
mod work;

pub use command::Command;
pub use config::{Config, LogLimits, Time};
pub use gate::{Gate, Gates, Permit, Standing};
pub use input::{Completion, Input, Proposal, Refusal, Reply, WriteError};
pub use jobs::DiskJob;
pub use message::{Address, Body, Envelope};
pub use recovery::{Recovered, recover};
pub use salvage::{Rebirth, Salvage};
pub use store::{Stats, Store};
pub use work::{DataWrite, Election, ElectionCause, Job, LogWrite, Work};
