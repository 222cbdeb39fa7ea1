//! Descriptors, range states, and the reports that carry descriptors between nodes.

use std::collections::BTreeSet;

use flotilla_placement::Report;
use flotilla_proto::peer::{ReplicaReport, SalvageOrder};
use flotilla_proto::{
    Descriptor, Member, Merge, NodeId, RangeId, RangeState, ReplicaId, Role, Span, Table, storage,
};
use flotilla_raftstore::Salvage;
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;

use crate::damage::{bytes, counter, damaged_message, is_counter, through_bytes};
use crate::runner::{for_all, for_all_doubtful};

fn span() -> impl Strategy<Value = Span> {
    (select(&Table::ALL[..]), bytes(6), bytes(6)).prop_map(|(table, one, other)| match one.cmp(&other) {
        std::cmp::Ordering::Less => table.span(&one, &other),
        _ => table.span(&one, b""),
    })
}

/// At least two, of which the first is a voter. Their ids are below 1000.
fn members() -> impl Strategy<Value = Vec<Member>> {
    let role = select(&[Role::Learner, Role::Voter, Role::Incoming, Role::Outgoing][..]);
    vec((1..100u64, 1..100u64, role), 2..7).prop_map(|drawn| {
        let member = |(position, (replica, node, role)): (u64, (u64, u64, Role))| Member {
            replica: ReplicaId(100 * position + replica),
            node: NodeId(10 * node + position),
            role: if position == 0 { Role::Voter } else { role },
        };
        (0..).zip(drawn).map(member).collect()
    })
}

fn merge() -> impl Strategy<Value = Merge> {
    (counter(), counter(), option::of(any::<bool>())).prop_map(|(range, version, aborted)| match aborted {
        Some(aborted) => Merge::Absorbing { right: RangeId(range), right_version: version, aborted },
        None => Merge::Frozen { into: RangeId(range), into_version: version },
    })
}

pub fn descriptor() -> BoxedStrategy<Descriptor> {
    let counters = [counter(), counter(), counter(), counter()];
    (counters, span(), members(), any::<bool>(), option::of(merge()), option::of(counter()))
        .prop_map(
            |([id, bounds_version, members_version, next], span, members, start_pinned, merge, absorbed)| {
                Descriptor {
                    id: RangeId(id),
                    span,
                    bounds_version,
                    members_version,
                    members,
                    next_replica: ReplicaId(next.max(1000)),
                    start_pinned,
                    merge,
                    last_absorbed: absorbed.map(RangeId),
                }
            },
        )
        .boxed()
}

pub fn state() -> BoxedStrategy<RangeState> {
    (descriptor(), counter(), counter())
        .prop_map(|(descriptor, applied_index, applied_term)| RangeState {
            descriptor: descriptor.into(),
            applied_index,
            applied_term,
        })
        .boxed()
}

pub fn report() -> impl Strategy<Value = Report> {
    (descriptor(), counter(), any::<(bool, u64, bool)>()).prop_map(
        |(descriptor, term, (leading, bytes, is_busy))| Report {
            descriptor: descriptor.into(),
            term,
            leading,
            bytes,
            is_busy,
        },
    )
}

pub fn descriptor_numbers(wire: &mut storage::Descriptor) -> Vec<&mut u64> {
    let storage::Descriptor { id, bounds_version, members_version, next_replica, last_absorbed, .. } = wire;
    let mut numbers = vec![id, bounds_version, members_version, next_replica, last_absorbed];
    numbers.extend(wire.members.iter_mut().flat_map(|member| [&mut member.replica, &mut member.node]));
    let neighbour = wire.merge.as_mut().and_then(|merge| match merge {
        storage::descriptor::Merge::Absorbing(absorbing) => absorbing.right.as_mut(),
        storage::descriptor::Merge::FrozenInto(left) => Some(left),
    });
    numbers.extend(neighbour.into_iter().flat_map(|other| [&mut other.range, &mut other.bounds_version]));
    numbers
}

pub fn state_numbers(wire: &mut storage::RangeState) -> Vec<&mut u64> {
    let of_descriptor = wire.descriptor.iter_mut().flat_map(descriptor_numbers);
    of_descriptor.chain([&mut wire.applied_index, &mut wire.applied_term]).collect()
}

/// What the rest of the code takes for granted.
pub fn assert_sound_descriptor(descriptor: &Descriptor) {
    let Descriptor { id, span, bounds_version, members_version, members, next_replica, .. } = descriptor;
    assert!([id.0, *bounds_version, *members_version, next_replica.0].into_iter().all(is_counter));
    assert!(span.start < span.end && Table::ALL.iter().any(|table| table.whole().covers(span)));
    let replicas: BTreeSet<_> = members.iter().map(|member| member.replica).collect();
    let nodes: BTreeSet<_> = members.iter().map(|member| member.node).collect();
    assert_eq!((replicas.len(), nodes.len()), (members.len(), members.len()));
    assert!(
        members.iter().all(|member| member.node.0 > 0 && (1..next_replica.0).contains(&member.replica.0))
    );
    for side in [Role::Incoming, Role::Outgoing] {
        assert!(members.iter().any(|member| [Role::Voter, side].contains(&member.role)));
    }
    assert_eq!(Descriptor::from_wire(Some(&descriptor.to_wire())).as_ref(), Ok(descriptor));
}

pub fn assert_sound_state(state: &RangeState) {
    assert!(is_counter(state.applied_index) && is_counter(state.applied_term));
    assert_sound_descriptor(&state.descriptor);
}

#[test]
fn a_descriptor_comes_back() {
    for_all(descriptor(), |descriptor| {
        assert_eq!(Descriptor::from_wire(Some(&through_bytes(&descriptor.to_wire()))), Ok(descriptor));
    });
}

pub fn check_descriptor(wire: storage::Descriptor) -> bool {
    Descriptor::from_wire(Some(&wire)).inspect(assert_sound_descriptor).is_ok()
}

#[test]
fn a_damaged_descriptor_is_refused_or_sound() {
    let valid = descriptor().prop_map(|descriptor| descriptor.to_wire()).boxed();
    for_all_doubtful(damaged_message(valid, descriptor_numbers), check_descriptor);
}

#[test]
fn a_state_comes_back() {
    for_all(state(), |state| {
        assert_eq!(RangeState::from_wire(Some(&through_bytes(&state.to_wire()))), Ok(state))
    });
}

pub fn check_state(wire: storage::RangeState) -> bool {
    RangeState::from_wire(Some(&wire)).inspect(assert_sound_state).is_ok()
}

#[test]
fn a_damaged_state_is_refused_or_sound() {
    let valid = state().prop_map(|state| state.to_wire()).boxed();
    for_all_doubtful(damaged_message(valid, state_numbers), check_state);
}

#[test]
fn a_report_comes_back() {
    for_all(report(), |report| assert_eq!(Report::from_wire(&through_bytes(&report.to_wire())), Ok(report)));
}

pub fn check_report(wire: ReplicaReport) -> bool {
    Report::from_wire(&wire).inspect(|report| assert_sound_descriptor(&report.descriptor)).is_ok()
}

#[test]
fn a_damaged_report_is_refused_or_sound() {
    let valid = report().prop_map(|report| report.to_wire()).boxed();
    let damaged =
        damaged_message(valid, |wire| wire.descriptor.iter_mut().flat_map(descriptor_numbers).collect());
    for_all_doubtful(damaged, check_report);
}

pub fn salvage() -> BoxedStrategy<SalvageOrder> {
    let order = |(first, bound): (u64, Vec<u8>)| {
        let bound = [&bound[..], &[0]].concat();
        let spans = [Table::Raw.span(b"", &bound), Table::Raw.span(&bound, b"")];
        let found = |(id, span)| Descriptor::founding(RangeId(id), span, NodeId(1)).to_wire();
        SalvageOrder { founded: (first..).zip(spans).map(found).collect(), ..SalvageOrder::default() }
    };
    (1..1000u64, bytes(6)).prop_map(order).boxed()
}

pub fn check_salvage(wire: SalvageOrder) -> bool {
    if Salvage::from_wire(&wire, NodeId(1)).is_err() {
        return false;
    }
    let founded: Vec<_> =
        wire.founded.iter().map(|range| Descriptor::from_wire(Some(range)).unwrap()).collect();
    for (position, range) in founded.iter().enumerate() {
        assert_sound_descriptor(range);
        assert!(range.members.iter().all(|member| member.node == NodeId(1)));
        assert!(
            founded[..position].iter().all(|other| other.id != range.id && !other.span.overlaps(&range.span))
        );
    }
    true
}

#[test]
fn a_damaged_salvage_order_is_refused_or_founds_separate_ranges_on_its_node() {
    let damaged =
        damaged_message(salvage(), |wire| wire.founded.iter_mut().flat_map(descriptor_numbers).collect());
    for_all_doubtful(damaged, check_salvage);
}
