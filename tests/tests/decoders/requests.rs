//! The count of a request's list items, which is taken before the request is decoded.

use std::sync::LazyLock;

use flotilla_proto::census::{Census, Method};
use flotilla_proto::peer::RaftBatch;
use proptest::collection::vec;
use proptest::prelude::*;
use prost::Message;

use crate::damage::damaged_bytes;
use crate::messages::message;
use crate::runner::for_all_doubtful;

pub fn batch() -> impl Strategy<Value = Vec<u8>> {
    vec(message(), 0..4).prop_map(|messages| RaftBatch { caller: None, messages }.encode_to_vec())
}

pub fn check_count(encoded: &[u8]) -> bool {
    static RAFT: LazyLock<Method> =
        LazyLock::new(|| Census::of_all_services().method("/flotilla.peer.Peer/Raft").unwrap());
    let (counted, mut batch) = (RAFT.list_items(encoded), RaftBatch::default());
    let is_valid = batch.merge(encoded).is_ok();
    let decoded: usize = batch.messages.iter().map(|message| 1 + message.entries.len()).sum();
    assert!(decoded <= counted, "{decoded} items were decoded, and {counted} counted");
    is_valid
}

#[test]
fn no_request_decodes_to_more_items_than_were_counted() {
    for_all_doubtful(damaged_bytes(batch()), |encoded| check_count(&encoded));
}
