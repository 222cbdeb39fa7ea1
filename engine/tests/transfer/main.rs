//! A span is exported from one engine and imported into another.

mod exports;
mod imports;
mod node;
mod random_histories;
mod verification;
