//! Manifests, and the offers, orders and install intents that carry them.

use std::time::Duration;

use flotilla_proto::peer::{Caller, SnapshotOffer, SnapshotOrder};
use flotilla_proto::storage::{self, InstallIntent, SnapshotFile};
use flotilla_snapshot::{Intent, Manifest, Offer, Order, Reason, SnapshotId};
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;

use crate::damage::{counter, damaged_message, edge_number, is_counter, through_bytes};
use crate::ranges::{
    assert_sound_descriptor, assert_sound_state, descriptor, descriptor_numbers, state, state_numbers,
};
use crate::runner::{for_all, for_all_doubtful};

const CALLER: Caller = Caller { cluster: 1, from_node: 2, to_node: 3, run: None, protocols: None };

pub fn manifest() -> impl Strategy<Value = Manifest> {
    let file =
        any::<(u64, u32, bool)>().prop_map(|(size, crc32, linked)| SnapshotFile { size, crc32, linked });
    (edge_number(), state(), vec(file, 0..4)).prop_map(|(id, state, files)| Manifest {
        id: SnapshotId(id),
        state,
        files,
    })
}

pub fn order() -> impl Strategy<Value = Order> {
    let reason = select(&[Reason::QuorumAtRisk, Reason::CatchUp, Reason::Rebalance][..]);
    (edge_number(), state(), counter(), reason, edge_number()).prop_map(
        |(id, state, term, reason, waited)| Order {
            id: SnapshotId(id),
            leader: state.descriptor.members[0],
            to: state.descriptor.members[1],
            term: term.max(state.applied_term),
            state,
            reason,
            waited: Duration::from_millis(waited),
        },
    )
}

pub fn offer() -> impl Strategy<Value = Offer> {
    (order(), edge_number()).prop_map(|(order, bytes)| order.offer(order.state.clone(), bytes))
}

pub fn intent() -> impl Strategy<Value = Intent> {
    (manifest(), option::of(descriptor()))
        .prop_map(|(manifest, old)| Intent { manifest, replaces: old.map(Into::into) })
}

fn manifest_numbers(wire: &mut storage::Manifest) -> Vec<&mut u64> {
    let sizes = wire.files.iter_mut().map(|file| &mut file.size);
    wire.state.iter_mut().flat_map(state_numbers).chain(sizes).chain([&mut wire.id]).collect()
}

fn offer_numbers(wire: &mut SnapshotOffer) -> Vec<&mut u64> {
    let SnapshotOffer {
        to_replica, leader_replica, leader_node, leader_term, expected_bytes, manifest, ..
    } = wire;
    let own = [to_replica, leader_replica, leader_node, leader_term, expected_bytes];
    manifest.iter_mut().flat_map(manifest_numbers).chain(own).collect()
}

fn intent_numbers(wire: &mut InstallIntent) -> Vec<&mut u64> {
    let replaced = wire.replaces.iter_mut().flat_map(descriptor_numbers);
    wire.manifest.iter_mut().flat_map(manifest_numbers).chain(replaced).collect()
}

fn assert_sound_manifest(manifest: &Manifest) {
    assert_sound_state(&manifest.state);
    // The id is all that the sender contributes to a staged file's path.
    let name = manifest.id.to_string();
    assert!(name.len() == 16 && name.bytes().all(|byte| byte.is_ascii_hexdigit()), "{name}");
    assert_eq!(Manifest::from_wire(Some(&manifest.to_wire())).as_ref(), Ok(manifest));
}

fn assert_sound_offer(offer: &Offer) {
    assert_sound_manifest(&offer.manifest);
    assert!([offer.to.0, offer.leader.0, offer.leader_node.0, offer.term].into_iter().all(is_counter));
    assert!(offer.to != offer.leader && offer.manifest.state.applied_term <= offer.term);
}

/// For the types that cannot be compared.
#[track_caller]
fn assert_same<T: std::fmt::Debug>(decoded: T, original: T) {
    assert_eq!(format!("{decoded:?}"), format!("{original:?}"));
}

#[test]
fn a_manifest_comes_back() {
    for_all(manifest(), |manifest| {
        assert_eq!(Manifest::from_wire(Some(&through_bytes(&manifest.to_wire()))), Ok(manifest));
    });
}

pub fn check_manifest(wire: storage::Manifest) -> bool {
    Manifest::from_wire(Some(&wire)).inspect(assert_sound_manifest).is_ok()
}

#[test]
fn a_damaged_manifest_is_refused_or_sound() {
    let valid = manifest().prop_map(|manifest| manifest.to_wire()).boxed();
    for_all_doubtful(damaged_message(valid, manifest_numbers), check_manifest);
}

#[test]
fn an_offer_comes_back() {
    for_all(offer(), |offer| {
        assert_same(Offer::from_wire(&through_bytes(&offer.to_wire(CALLER))), Ok(offer))
    });
}

pub fn check_offer(wire: SnapshotOffer) -> bool {
    Offer::from_wire(&wire).inspect(assert_sound_offer).is_ok()
}

#[test]
fn a_damaged_offer_is_refused_or_sound() {
    let valid = offer().prop_map(|offer| offer.to_wire(CALLER)).boxed();
    for_all_doubtful(damaged_message(valid, offer_numbers), check_offer);
}

#[test]
fn an_order_comes_back() {
    for_all(order(), |order| {
        assert_same(Order::from_wire(&through_bytes(&order.to_wire(CALLER))), Ok(order))
    });
}

pub fn check_order(wire: SnapshotOrder) -> bool {
    let Ok(order) = Order::from_wire(&wire) else { return false };
    assert_sound_state(&order.state);
    let members = &order.state.descriptor.members;
    assert!(order.to != order.leader && members.contains(&order.to) && members.contains(&order.leader));
    assert!(is_counter(order.term) && order.state.applied_term <= order.term);
    true
}

#[test]
fn a_damaged_order_is_refused_or_between_two_members() {
    let valid = order().prop_map(|order| order.to_wire(CALLER)).boxed();
    let damaged = damaged_message(valid, |wire| wire.offer.iter_mut().flat_map(offer_numbers).collect());
    for_all_doubtful(damaged, check_order);
}

#[test]
fn an_intent_comes_back() {
    for_all(intent(), |intent| assert_same(Intent::from_wire(&through_bytes(&intent.to_wire())), Ok(intent)));
}

pub fn check_intent(wire: InstallIntent) -> bool {
    let Ok(intent) = Intent::from_wire(&wire) else { return false };
    assert_sound_manifest(&intent.manifest);
    intent.replaces.iter().for_each(|old| assert_sound_descriptor(old));
    true
}

#[test]
fn a_damaged_intent_is_refused_or_sound() {
    let valid = intent().prop_map(|intent| intent.to_wire()).boxed();
    for_all_doubtful(damaged_message(valid, intent_numbers), check_intent);
}
