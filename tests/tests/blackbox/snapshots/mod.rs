//! Ranges travel between real nodes.

mod cost;
mod crashes;
pub mod fixture;
mod mishaps;
mod queue;
mod resumption;
