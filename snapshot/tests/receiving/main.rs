//! A receiver with real folders and a real engine. The tests play the sender and the store.
//!
//! The clock is paused, and jumps ahead whenever nothing else can happen.

mod admission;
mod bad_input;
mod installs;
mod rig;
mod staging;
