//! Ranges travel between real nodes.

mod cost;
mod crashes;
mod fixture;
mod queue;
mod resumption;
