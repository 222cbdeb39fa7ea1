//! The commands, run on a map. Timestamps are small numbers, except where a lock's age matters.

mod async_commit;
mod histories;
mod pessimistic;
mod reads;
mod status;
mod store;
mod two_phases;
