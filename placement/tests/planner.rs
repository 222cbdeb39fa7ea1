mod model;

use flotilla_placement::{Action, Move, NodeState, Why, plan};
use flotilla_proto::{NodeId, RangeId};
use model::{MIB, Model};

fn settled(nodes: u64, zones: u64, ranges: u64, seed: u64) -> Model {
    let mut model = Model::new(nodes, zones, ranges, seed);
    model.settle();
    model
}

#[track_caller]
fn assert_settles_evenly_and_cheaply(model: &mut Model) {
    let least = model.least_bytes_to_copy();
    model.settle();
    assert!(model.unevenness().iter().all(|share| *share < 0.1), "{:?}", model.shares());
    assert!(model.copied_bytes as f64 <= 1.2 * least as f64, "{} against {least}", model.copied_bytes);
}

#[test]
fn growing_and_losing_a_node_end_even_with_little_moved() {
    for seed in 0..50 {
        let mut model = settled(3, 1, 100 + 3 * seed, seed);
        model.add_nodes(2, 1);
        assert_settles_evenly_and_cheaply(&mut model);
        model.set_states(NodeState::Dead, |node| node.id.0 == 1 + seed % 5);
        assert_settles_evenly_and_cheaply(&mut model);
        assert_eq!(model.shares()[seed as usize % 5], [0; 3]);
    }
}

#[test]
fn a_settled_cluster_stays_settled_when_sizes_wobble() {
    let (mut model, mut rng) = (settled(7, 1, 500, 1), fastrand::Rng::with_seed(1));
    let sizes: Vec<_> = model.view.ranges.iter().map(|range| range.bytes).collect();
    let mut copies = 0;
    for _ in 0..200 {
        model
            .view
            .ranges
            .iter_mut()
            .zip(&sizes)
            .for_each(|(range, size)| range.bytes = size * rng.u64(95..105) / 100);
        model.settle();
        copies += model.copies;
    }
    assert!(copies <= 10, "{copies} copies");
}

#[test]
fn bytes_are_evened_out_where_counts_already_are() {
    let mut model = settled(6, 1, 600, 2);
    model
        .view
        .ranges
        .iter_mut()
        .for_each(|range| range.bytes = if range.voters.contains(&NodeId(1)) { 256 * MIB } else { 8 * MIB });
    model.settle();
    assert!(model.unevenness().iter().all(|share| *share < 0.1), "{:?}", model.shares());
}

#[test]
fn voters_are_spread_over_zones_and_a_lost_zone_is_rebuilt_in_the_others() {
    let mut model = Model::new(12, 1, 400, 3);
    model.view.nodes.iter_mut().for_each(|node| node.zone = (node.id.0 % 4).to_string());
    assert_eq!(model.least_spread(), 1);
    model.settle();
    assert_eq!(model.least_spread(), 3);
    model.set_states(NodeState::Dead, |node| node.zone == "0");
    assert_settles_evenly_and_cheaply(&mut model);
    assert_eq!(model.least_spread(), 3);
}

#[test]
fn a_node_added_to_one_of_three_zones_shares_that_zones_load() {
    let mut model = settled(3, 3, 100, 4);
    model.add_nodes(1, 3);
    model.settle();
    assert_eq!(model.least_spread(), 3);
    assert!((48..=52).contains(&model.shares()[3][0]));
}

#[test]
fn nothing_is_put_on_a_full_or_draining_node() {
    let mut model = settled(3, 1, 100, 5);
    model.add_nodes(3, 1);
    model.view.nodes[3].has_room = false;
    model.set_states(NodeState::Draining, |node| node.id.0 == 5);
    model.settle();
    model.set_states(NodeState::Dead, |node| node.id.0 == 1);
    model.settle();
    assert_eq!(model.shares().iter().map(|share| share[0]).collect::<Vec<_>>(), [0, 100, 100, 0, 0, 100]);
}

#[test]
fn repair_starts_although_rebalancing_fills_the_node_and_then_has_it_alone() {
    let mut model = settled(3, 1, 100, 6);
    model.add_nodes(1, 1);
    let copies = |moves: Vec<Move>| {
        moves.into_iter().filter(|planned| !matches!(planned.action, Action::Lead { .. })).collect::<Vec<_>>()
    };
    let under_way = copies(plan(&model.view, &[]));
    assert!(!under_way.is_empty() && copies(plan(&model.view, &under_way)).is_empty());

    model.set_states(NodeState::Dead, |node| node.id.0 == 1);
    for next in [plan(&model.view, &under_way), plan(&model.view, &[])].map(copies) {
        assert!(
            !next.is_empty() && next.iter().all(|planned| planned.why == Why::Dead(NodeId(1))),
            "{next:?}"
        );
    }
}

#[test]
fn a_node_that_is_only_down_or_cannot_be_replaced_keeps_its_replicas() {
    for (nodes, state) in [(5, NodeState::Down), (3, NodeState::Dead), (3, NodeState::Decommissioning)] {
        let mut model = settled(nodes, 1, 100, 7);
        let held = model.shares()[0][0];
        model.set_states(state, |node| node.id.0 == 1);
        model.settle();
        assert_eq!(model.shares()[0][0], held, "{state:?}");
    }
}

#[test]
fn the_replica_count_follows_the_setting_but_shrinks_only_when_balancing() {
    let mut model = settled(5, 1, 50, 8);
    for (replicas, balance, expected) in [(5, false, 5), (3, false, 5), (3, true, 3)] {
        (model.view.settings.replicas, model.view.settings.balance) = (replicas, balance);
        model.settle();
        assert!(model.view.ranges.iter().all(|range| range.voters.len() == expected));
    }
}

#[test]
fn an_abandoned_learner_is_put_to_use_or_removed_but_not_while_its_move_may_be_running() {
    let mut model = settled(3, 1, 20, 9);
    model.add_nodes(1, 1);
    model.view.ranges[0].learner = Some(NodeId(4));
    let action = |model: &Model, under_way: &[Move]| {
        plan(&model.view, under_way)
            .iter()
            .find(|planned| planned.range == RangeId(0))
            .map(|planned| planned.action)
    };
    assert!(matches!(action(&model, &[]), Some(Action::Replace { to: NodeId(4), .. })));
    assert_eq!(
        action(&model, &[Move { range: RangeId(0), action: Action::Add(NodeId(4)), why: Why::Asked }]),
        None
    );
    model.view.settings.balance = false;
    assert_eq!(action(&model, &[]), Some(Action::Remove(NodeId(4))));
    model.view.ranges[0].is_settled = false;
    assert_eq!(action(&model, &[]), None);
}

#[test]
fn only_small_quiet_unpinned_neighbours_are_merged_and_each_once() {
    let mut model = settled(3, 1, 9, 10);
    model
        .view
        .ranges
        .iter_mut()
        .for_each(|range| (range.bytes, range.is_quiet, range.may_join_previous) = (MIB, true, true));
    model.view.ranges[3].bytes = 100 * MIB;
    model.view.ranges[5].may_join_previous = false;
    model.view.ranges[8].is_quiet = false;
    let merges: Vec<_> =
        plan(&model.view, &[]).iter().map(|planned| (planned.range.0, planned.action)).collect();
    assert_eq!(merges, [0, 5].map(|left| (left, Action::Merge { right: RangeId(left + 1) })));
    model.view.settings.merge = false;
    assert_eq!(plan(&model.view, &[]), []);
}
