//! Runs seeded simulations, and prints how often each path was reached.

use std::io::{self, Write};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::Parser;
use flotilla_sim::{Counts, Event, Run};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const PROGRESS_EVERY: u64 = 1000;

/// Unlike `println!`, it does not mind that a pager has been quit.
macro_rules! say {
    ($($words:tt)*) => {
        drop(writeln!(io::stdout(), $($words)*))
    };
}

/// Runs a simulated Flotilla cluster through faults, once for each seed
#[derive(Parser)]
struct Options {
    /// The first seed
    #[arg(long, default_value_t = 0)]
    from: u64,
    /// How many seeds to run [default: 1000, or as many as fit into --duration]
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
    seeds: Option<u64>,
    /// Start no seed after this long, such as 10m
    #[arg(long, value_parser = humantime::parse_duration)]
    duration: Option<Duration>,
    /// Go on after a seed has failed
    #[arg(long)]
    keep_going: bool,
    /// Run one seed, and print all that happens in it
    #[arg(long, value_name = "SEED", conflicts_with_all = ["from", "seeds", "duration", "keep_going"])]
    trace: Option<u64>,
}

#[derive(Default)]
struct Totals {
    passed: u64,
    failed: u64,
    counts: Counts,
    slowest_recovery: Duration,
    trace_hash: u64,
}

fn main() -> ExitCode {
    let options = Options::parse();
    let has_passed = options.trace.map_or_else(|| soak(&options), trace);
    if has_passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn trace(seed: u64) -> bool {
    let lines = tracing_subscriber::fmt().with_max_level(tracing::Level::TRACE).log_internal_errors(false);
    lines.without_time().with_level(false).with_target(false).with_ansi(false).init();
    Run::of(seed).inspect(|run| say!("seed {seed} passed, with trace hash {:016x}", run.trace_hash)).is_ok()
}

fn soak(options: &Options) -> bool {
    // A failure is reported with its seed instead.
    std::panic::set_hook(Box::new(|_| {}));
    let seeds = options.seeds.unwrap_or(if options.duration.is_some() { u64::MAX } else { 1000 });
    let (started, mut totals) = (Instant::now(), Totals::default());
    for seed in options.from..options.from.saturating_add(seeds) {
        match Run::of(seed) {
            Ok(run) => totals.add(&run),
            Err(failure) => {
                totals.failed += 1;
                say!("seed {seed} failed: {}", failure.lines().next().unwrap_or_default());
                say!("  replay it with: cargo run -p flotilla-sim -- --trace {seed}");
            }
        }
        if (totals.failed > 0 && !options.keep_going)
            || options.duration.is_some_and(|most| started.elapsed() >= most)
        {
            break;
        }
        if (totals.passed + totals.failed).is_multiple_of(PROGRESS_EVERY) {
            eprintln!("up to seed {seed} after {:.0?}", started.elapsed());
        }
    }
    totals.print(options.from, started.elapsed());
    totals.failed == 0
}

impl Totals {
    fn add(&mut self, run: &Run) {
        self.passed += 1;
        self.trace_hash ^= run.trace_hash;
        self.counts += &run.counts;
        self.slowest_recovery = self.slowest_recovery.max(run.recovered_in);
    }

    fn print(&self, from: u64, elapsed: Duration) {
        Event::ALL.iter().for_each(|event| say!("{:>12}  {}", self.counts[*event], event.label()));
        say!("trace hash: {:016x}", self.trace_hash);
        say!("slowest recovery: {:.1?} of simulated time", self.slowest_recovery);
        say!("from seed {from}, {} passed and {} failed in {elapsed:.1?}", self.passed, self.failed);
    }
}
