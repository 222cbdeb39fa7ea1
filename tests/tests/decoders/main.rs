//! Seeded property tests of the decoders: what was encoded comes back, and no input causes a panic.
//!
//! Every run has the same cases. `PROPTEST_RNG_SEED` and `PROPTEST_CASES` choose others, and more.

mod commands;
mod damage;
mod keys;
mod messages;
mod ranges;
mod records;
mod requests;
mod runner;
mod settings;
mod snapshots;
mod units;
mod values;
