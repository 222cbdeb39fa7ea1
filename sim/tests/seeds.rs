//! The seeded runs that every `make test` includes.

use flotilla_sim::{Counts, Event, Run};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn run(seed: u64) -> Run {
    Run::of(seed).unwrap_or_else(|_| panic!("replay with: cargo run -p flotilla-sim -- --trace {seed}"))
}

#[test]
fn three_hundred_seeds_pass_every_check_and_reach_every_counted_path() {
    let mut counts = Counts::default();
    (0..300).for_each(|seed| counts += &run(seed).counts);
    let missed: Vec<_> = Event::ALL.iter().filter(|event| counts[**event] == 0).collect();
    assert!(missed.is_empty(), "never reached: {missed:?}");
}

#[test]
fn a_seed_replays_its_run_exactly() {
    let runs = || (1000..1040).map(run).collect::<Vec<_>>();
    let (first, second) = (runs(), runs());
    assert_eq!(first, second);
    assert!(first.windows(2).all(|pair| pair[0].trace_hash != pair[1].trace_hash));
}
