//! The real replica logic on one thread, with a seeded network, clock and disk.

mod bad_messages;
mod batching;
mod leases;
mod lifecycle;
mod log_rules;
mod membership;
mod merge;
mod salvage;
mod sleep;
mod snapshot_rules;
mod writes;
