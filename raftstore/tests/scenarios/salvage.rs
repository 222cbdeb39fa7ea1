//! A range that is founded on what is left of one that has lost its majority.

use flotilla_proto::peer::{ReplicaName, SalvageOrder};
use flotilla_proto::{Descriptor, RangeId, Table};
use flotilla_raftstore::{Config, Input, Salvage};
use flotilla_sim::*;

const NEW: RangeId = RangeId(900);

#[test]
fn a_salvage_keeps_the_logged_writes_that_would_have_taken_effect_inside_its_span() {
    let mut sim = Sim::new(Config::default());
    sim.stop_checking();
    sim.put("applied", "value");
    sim.put("zone", "outside");
    sim.settle();
    sim.crash(N2);
    sim.network.cut.insert((N3, N1));
    sim.begin_put(N1, RANGE, "logged", "value");
    sim.begin_put(N1, RANGE, "zero", "outside");
    sim.begin_split(N1, RANGE, "m");
    sim.begin_put(N1, RANGE, "after", "the split, so void");
    sim.run_for(seconds(1) / 5);
    sim.crash(N1);
    assert_eq!(sim.stored(N3, "logged"), None);

    let ending = vec![ReplicaName { range: RANGE.0, replica: sim.replica_on(N3, RANGE) }];
    let new = Descriptor { bounds_version: 100, ..Descriptor::founding(NEW, Table::Raw.span(b"", b"z"), N3) };
    let wire = SalvageOrder { ending, founded: vec![new.to_wire()], ..SalvageOrder::default() };
    let order = Box::new(Salvage::from_wire(&wire, N3).unwrap());
    let done = sim.ask(N3, |reply| Input::Salvage { order, reply });
    assert_eq!(sim.wait(done), Some(Ok(())));
    sim.restart(N3);
    let kept = ["applied", "logged", "after", "zero", "zone"].map(|name| sim.stored(N3, name).is_some());
    assert_eq!(kept, [true, true, false, false, false]);
    assert_eq!((sim.state(N3, RANGE), sim.leader(NEW)), (None, N3));
}
