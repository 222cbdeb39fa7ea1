//! Runs the planner on a model of 1,000 nodes in four zones with a million ranges.

#[path = "../tests/model/mod.rs"]
mod model;

use std::time::Instant;

use flotilla_placement::NodeState;
use model::Model;

const ZONES: u64 = 4;

fn main() {
    let mut model = Model::new(1000, ZONES, 1_000_000, 1);
    settle("from a random layout", &mut model);
    model.add_nodes(100, ZONES);
    settle("100 nodes added", &mut model);
    model.set_states(NodeState::Dead, |node| node.zone == "0");
    settle("a zone lost", &mut model);
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    println!("{}", status.lines().find(|line| line.starts_with("VmHWM")).unwrap_or("peak memory unknown"));
}

fn settle(what: &str, model: &mut Model) {
    let (least, started) = (model.least_bytes_to_copy(), Instant::now());
    let rounds = model.settle() + 1;
    let (seconds, [replicas, bytes, leaders]) =
        (started.elapsed().as_secs_f64(), model.unevenness().map(|share| 100.0 * share));
    println!(
        "{what}: {rounds} rounds in {seconds:.1} s ({:.0} ms each), {} copies, {:.2} times the least bytes; \
         furthest from even: replicas {replicas:.1}%, bytes {bytes:.1}%, leaders {leaders:.1}%; every range in {} zones",
        1000.0 * seconds / rounds as f64,
        model.copies,
        model.copied_bytes as f64 / least as f64,
        model.least_spread(),
    );
}
