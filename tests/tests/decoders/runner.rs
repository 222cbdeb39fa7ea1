//! Runs a property on seeded cases, and shows the smallest input that fails it.

use std::cell::Cell;
use std::env;

use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};

const SEED: u64 = 1;
const CASES: u32 = 2000;

#[track_caller]
pub fn for_all<S: Strategy>(inputs: S, property: impl Fn(S::Value)) {
    let mut config = ProptestConfig { failure_persistence: None, ..ProptestConfig::default() };
    if env::var_os("PROPTEST_RNG_SEED").is_none() {
        config.rng_seed = RngSeed::Fixed(SEED);
    }
    if env::var_os("PROPTEST_CASES").is_none() {
        config.cases = CASES;
    }
    let outcome = TestRunner::new(config).run(&inputs, |input| {
        property(input);
        Ok(())
    });
    if let Err(failure) = outcome {
        panic!("{failure}");
    }
}

/// For inputs that may be invalid. `property` returns whether the decoder accepted one. Some must be
/// accepted and some refused, or the inputs would not be reaching its checks.
#[track_caller]
pub fn for_all_doubtful<S: Strategy>(inputs: S, property: impl Fn(S::Value) -> bool) {
    let (accepted, refused) = (Cell::new(0), Cell::new(0));
    for_all(inputs, |input| if property(input) { &accepted } else { &refused }.update(|count| count + 1));
    let (accepted, refused) = (accepted.get(), refused.get());
    assert!(accepted > 0 && refused > 0, "{accepted} inputs were accepted and {refused} refused");
}
