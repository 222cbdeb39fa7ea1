//! Files that a receiver must refuse.

use std::fs;
use std::path::Path;

use flotilla_engine::{Error, verify_file};

use crate::node::{Keys, MIDDLE, Node, key, span};

#[track_caller]
fn refusal(path: &Path, keys: &Keys, is_linked: bool) -> String {
    match verify_file(path, &span(keys), is_linked) {
        Err(Error::Damaged { cause, .. }) => cause,
        other => panic!("{other:?}"),
    }
}

#[test]
fn damage_to_any_kind_of_block_is_refused() {
    let sender = Node::settled(1);
    let (linked, patch) = (sender.export(&MIDDLE), sender.export_with(&MIDDLE, false));
    for (path, is_linked) in [(&linked.linked[0], true), (&patch.patch[0], false)] {
        let sound = fs::read(path).unwrap();
        // The filter, the index, the properties and the footer follow the data.
        let from_the_end = (1..9000).step_by(300).map(|back| sound.len() - back);
        for position in [0, sound.len() / 2].into_iter().chain(from_the_end) {
            let mut damaged = sound.clone();
            damaged[position] ^= 0x10;
            fs::write(path, damaged).unwrap();
            refusal(path, &MIDDLE, is_linked);
        }
        for length in [0, sound.len() / 2, sound.len() - 1] {
            fs::write(path, &sound[..length]).unwrap();
            refusal(path, &MIDDLE, is_linked);
        }
    }
}

#[test]
fn a_put_or_a_delete_outside_the_span_is_refused() {
    let sender = Node::settled(1);
    sender.delete([MIDDLE.start, MIDDLE.end - 1]);
    let shipment = sender.export(&MIDDLE);
    for (path, is_linked) in [(&shipment.linked[0], true), (&shipment.patch[0], false)] {
        let bounds = verify_file(path, &span(&MIDDLE), is_linked).unwrap();
        assert_eq!(bounds, (key(MIDDLE.start).into(), key(MIDDLE.end - 1).into()));
        for narrower in [MIDDLE.start + 1..MIDDLE.end, MIDDLE.start..MIDDLE.end - 1] {
            assert!(refusal(path, &narrower, is_linked).contains("outside the range"));
        }
    }
}

#[test]
fn a_databases_own_file_is_refused_as_a_patch() {
    let shipment = Node::settled(1).export(&MIDDLE);
    assert!(refusal(&shipment.linked[0], &MIDDLE, false).contains("not of a kind"));
}

#[test]
fn range_tombstones_and_merge_operands_are_refused() {
    let (dir, options) = (tempfile::tempdir().unwrap(), rocksdb::Options::default());
    let path = dir.path().join("0.sst");
    for (is_merge, expected) in [(false, "not of a kind"), (true, "merge operands")] {
        let mut writer = rocksdb::SstFileWriter::create(&options);
        writer.open(&path).unwrap();
        writer.put(key(1000), "first").unwrap();
        if is_merge { writer.merge(key(1500), "operand") } else { writer.delete_range(key(1500), key(2500)) }
            .unwrap();
        writer.put(key(1999), "last").unwrap();
        writer.finish().unwrap();
        for is_linked in [false, true] {
            assert!(refusal(&path, &MIDDLE, is_linked).contains(expected));
        }
    }
}
