//! A cluster of real stores on one thread, with a seeded network, clock and disk.
//!
//! | Module | Holds |
//! |---|---|
//! | `cluster` | The [`Sim`]: nodes, and models of all that surrounds their stores |
//! | `checks` | What must hold in every run. A violation panics |
//! | `scenario` | Steps for tests that stage one story |
//! | `seeded` | [`Run`]s in which a seed picks the work and the faults |
//!
//! Nothing here may read a real clock, draw from an unseeded generator or iterate over a randomly
//! keyed map, or a seed would no longer replay its run.

mod checks;
mod cluster;
mod counts;
mod scenario;
mod seeded;

pub use cluster::{Answer, Keys, NODES, Packet, RangeLog, Sim};
pub use counts::{Counts, Event};
pub use scenario::{N1, N2, N3, N4, N5, RANGE, key, seconds, short_logs};
pub use seeded::Run;
