//! The properties of the decoders, on input that libFuzzer steers. An input's first byte picks the decoder.
//!
//! `make fuzz` builds this with the `fuzz` feature. Without it, the program replays the files that it is given.

#![cfg_attr(feature = "fuzz", no_main)]
#![allow(dead_code, unused_imports, reason = "the modules are shared with the seeded tests")]

mod commands;
mod damage;
mod keys;
mod messages;
mod ranges;
mod records;
mod requests;
mod runner;
mod settings;
mod snapshots;
mod units;
mod values;

use std::path::Path;
use std::{env, fs};

use flotilla_proto::memcomparable;
use flotilla_proto::peer::Caller;
use flotilla_txn::records::Record;
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;
use prost::Message;

const SAMPLES: usize = 40;

struct Decoder {
    /// Valid input, for the fuzzer to start from.
    samples: BoxedStrategy<Vec<u8>>,
    check: Box<Check>,
}

/// Returns whether the input was accepted.
type Check = dyn Fn(&[u8]) -> bool;

fn of_bytes(samples: impl Strategy<Value = Vec<u8>> + 'static, check: fn(&[u8]) -> bool) -> Decoder {
    Decoder { samples: samples.boxed(), check: Box::new(check) }
}

fn of_text(samples: impl Strategy<Value = String> + 'static, check: fn(&str) -> bool) -> Decoder {
    let check = move |bytes: &[u8]| str::from_utf8(bytes).is_ok_and(check);
    Decoder { samples: samples.prop_map(String::into_bytes).boxed(), check: Box::new(check) }
}

fn of_message<M: Message + Default + 'static>(
    samples: impl Strategy<Value = M> + 'static,
    check: fn(M) -> bool,
) -> Decoder {
    let check = move |bytes: &[u8]| M::decode(bytes).is_ok_and(check);
    Decoder { samples: samples.prop_map(|wire| wire.encode_to_vec()).boxed(), check: Box::new(check) }
}

fn of_record<R: Record + std::fmt::Debug + 'static>(samples: BoxedStrategy<R>) -> Decoder {
    of_bytes(samples.prop_map(|record| record.to_stored().into()), records::check_record::<R>)
}

fn decoders() -> Vec<Decoder> {
    let caller = Caller::default();
    let setting = (settings::name(), settings::value()).prop_map(|(name, value)| format!("{name}={value}"));
    vec![
        of_bytes(damage::bytes(40).prop_map(|key| memcomparable::encode(&key)), keys::check_key),
        of_bytes(values::stored_value(), values::check_value),
        of_message(commands::command(), commands::check_command),
        of_bytes(commands::command().prop_map(|it| it.encode_to_vec()), commands::check_payload),
        of_message(messages::message(), messages::check_message),
        of_bytes(requests::batch(), requests::check_count),
        of_message(ranges::descriptor().prop_map(|it| it.to_wire()), ranges::check_descriptor),
        of_message(ranges::state().prop_map(|it| it.to_wire()), ranges::check_state),
        of_message(ranges::report().prop_map(|it| it.to_wire()), ranges::check_report),
        of_message(ranges::salvage(), ranges::check_salvage),
        of_message(snapshots::manifest().prop_map(|it| it.to_wire()), snapshots::check_manifest),
        of_message(snapshots::offer().prop_map(move |it| it.to_wire(caller)), snapshots::check_offer),
        of_message(snapshots::order().prop_map(move |it| it.to_wire(caller)), snapshots::check_order),
        of_message(snapshots::intent().prop_map(|it| it.to_wire()), snapshots::check_intent),
        of_bytes(records::any_stored_key(), records::check_key),
        of_record(records::head()),
        of_record(records::version()),
        of_record(records::outcome()),
        of_text(units::size_text(), units::check_size),
        of_text(units::duration_text(), units::check_duration),
        of_text(setting, |line| {
            line.split_once('=').is_some_and(|(name, value)| {
                settings::check_refusal(name, value) && settings::check_acceptance(name, value)
            })
        }),
    ]
}

thread_local!(static DECODERS: Vec<Decoder> = decoders());

fn check(input: &[u8]) -> bool {
    DECODERS.with(|decoders| {
        let chosen =
            input.split_first().and_then(|(first, rest)| Some((decoders.get(usize::from(*first))?, rest)));
        chosen.is_some_and(|(decoder, rest)| (decoder.check)(rest))
    })
}

fn write_samples(corpus: &Path) {
    let mut runner = TestRunner::deterministic();
    for (first, decoder) in (0u8..).zip(decoders()) {
        for number in 0..SAMPLES {
            let sample = decoder.samples.new_tree(&mut runner).unwrap().current();
            fs::write(corpus.join(format!("sample-{first}-{number}")), [vec![first], sample].concat())
                .unwrap();
        }
    }
}

libfuzzer_sys::fuzz_target!(
    init: write_samples(env::args().nth(1).expect("the corpus's folder comes first").as_ref()),
    |input: &[u8]| {
        check(input);
    }
);

#[cfg(not(feature = "fuzz"))]
fn main() {
    for file in env::args().skip(1) {
        println!("{file}: {}", if check(&fs::read(&file).unwrap()) { "accepted" } else { "refused" });
    }
}
