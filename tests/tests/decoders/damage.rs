//! Inputs that are nearly right, which get much further into a decoder than random bytes do.

use std::fmt::Debug;

use flotilla_proto::limits::MAX_COUNTER;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use prost::Message;

/// Favours the bytes that mean something as padding, tags and lengths.
pub fn byte() -> impl Strategy<Value = u8> {
    prop_oneof![any::<u8>(), select(&[0, 1, 2, 0x7f, 0x80, 0xf7, 0xfe, 0xff][..])]
}

pub fn bytes(most: usize) -> impl Strategy<Value = Vec<u8>> {
    vec(byte(), 0..=most)
}

/// A valid id, term, index or version.
pub fn counter() -> impl Strategy<Value = u64> {
    prop_oneof![1..10u64, 1..MAX_COUNTER, Just(MAX_COUNTER - 1)]
}

pub fn is_counter(number: u64) -> bool {
    (1..MAX_COUNTER).contains(&number)
}

pub fn edge_number() -> impl Strategy<Value = u64> {
    prop_oneof![any::<u64>(), select(&[0, 1, 2, MAX_COUNTER - 1, MAX_COUNTER, u64::MAX - 1, u64::MAX][..])]
}

#[derive(Clone, Copy, Debug)]
enum Edit {
    Replace(u8),
    FlipBit(u8),
    Insert(u8),
    Remove,
    Truncate,
    RepeatRest,
}

impl Edit {
    fn apply(self, bytes: &mut Vec<u8>, at: Index) {
        let at = at.index(bytes.len() + 1);
        match self {
            Self::Insert(byte) => bytes.insert(at, byte),
            _ if at == bytes.len() => {}
            Self::Replace(byte) => bytes[at] = byte,
            Self::FlipBit(bit) => bytes[at] ^= 1 << bit,
            Self::Remove => drop(bytes.remove(at)),
            Self::Truncate => bytes.truncate(at),
            Self::RepeatRest => bytes.extend_from_within(at..),
        }
    }
}

/// Mostly valid encodings after a few edits, and some arbitrary bytes.
pub fn damaged_bytes(valid: impl Strategy<Value = Vec<u8>> + 'static) -> BoxedStrategy<Vec<u8>> {
    let edit = prop_oneof![
        byte().prop_map(Edit::Replace),
        (0..8u8).prop_map(Edit::FlipBit),
        byte().prop_map(Edit::Insert),
        select(&[Edit::Remove, Edit::Truncate, Edit::RepeatRest][..]),
    ];
    let edited = (valid, vec((edit, any::<Index>()), 1..4)).prop_map(|(mut bytes, edits)| {
        edits.into_iter().for_each(|(edit, at)| edit.apply(&mut bytes, at));
        bytes
    });
    prop_oneof![4 => edited, 1 => bytes(64)].boxed()
}

pub fn damaged_text(valid: impl Strategy<Value = String> + 'static) -> BoxedStrategy<String> {
    let edited = damaged_bytes(valid.prop_map(String::into_bytes));
    prop_oneof![4 => edited.prop_map(|bytes| String::from_utf8_lossy(&bytes).into()), 1 => any::<String>()]
        .boxed()
}

/// What prost makes of damaged encodings, and messages in which some of `numbers` are extreme.
/// Bytes that prost refuses never reach our decoders, and come out as the empty message.
pub fn damaged_message<M: Message + Default + Debug + 'static>(
    valid: BoxedStrategy<M>,
    numbers: fn(&mut M) -> Vec<&mut u64>,
) -> BoxedStrategy<M> {
    let encodings = damaged_bytes(valid.clone().prop_map(|message| message.encode_to_vec()));
    let extreme =
        (valid, vec((any::<Index>(), edge_number()), 1..3)).prop_map(move |(mut message, edits)| {
            for (at, number) in edits {
                **at.get_mut(&mut numbers(&mut message)) = number;
            }
            message
        });
    prop_oneof![encodings.prop_map(|bytes| M::decode(&*bytes).unwrap_or_default()), extreme].boxed()
}

pub fn through_bytes<M: Message + Default>(message: &M) -> M {
    M::decode(&*message.encode_to_vec()).unwrap()
}
