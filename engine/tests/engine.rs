use std::fs;
use std::ops::ControlFlow;

use flotilla_engine::{DataOp, Direction, Disk, Engine, Error, LogOp, Lookup, Tier};
use flotilla_proto::storage::mutation::Action;
use flotilla_proto::storage::{Mutation, NodeIdentity, ReplicaRecord};
use flotilla_proto::{Descriptor, NodeId, RangeId, RangeState, Span, Table};
use raft::eraftpb::Entry;
use tempfile::tempdir;

const RANGE: RangeId = RangeId(7);

fn state_at(applied_index: u64) -> DataOp {
    let descriptor = Descriptor::founding(RANGE, Table::Raw.whole(), NodeId(1));
    DataOp::State(RangeState { applied_index, ..RangeState::newborn(descriptor) })
}

fn puts(keys: &str) -> DataOp {
    let put =
        |key: u8| Mutation { key: Table::Raw.stored_key(&[key]), action: Some(Action::Put("v\0".into())) };
    DataOp::Mutate(keys.bytes().map(put).collect())
}

fn keys(engine: &Engine, span: &Span, direction: Direction) -> String {
    let mut found = String::new();
    let visit = |key: &[u8], _: &[u8]| {
        found.push(key[1] as char);
        ControlFlow::Continue(())
    };
    engine.data.scan(span, direction, visit).unwrap();
    found
}

#[test]
fn the_flushed_index_ignores_what_is_only_in_memory() {
    let dir = tempdir().unwrap();
    let engine = Engine::open(dir.path()).unwrap();
    engine.write_data(&[puts("a"), state_at(10)]).unwrap();
    assert_eq!(engine.flushed_index(RANGE).unwrap(), 0);
    engine.flush_data().unwrap();
    engine.write_data(&[puts("b"), state_at(11)]).unwrap();
    assert_eq!(engine.flushed_index(RANGE).unwrap(), 10);
    assert_eq!(engine.range_states().unwrap()[0].applied_index, 11);
}

#[test]
fn a_flush_that_only_the_keys_called_for_takes_the_applied_index_along() {
    let dir = tempdir().unwrap();
    let engine = Engine::open(dir.path()).unwrap();
    engine.write_data(&[puts("a"), state_at(10)]).unwrap();
    engine.data.compact(&Table::Raw.whole());
    assert_eq!(engine.flushed_index(RANGE).unwrap(), 10);
}

#[test]
fn scans_respect_their_bounds_both_ways() {
    let dir = tempdir().unwrap();
    let engine = Engine::open(dir.path()).unwrap();
    engine.write_data(&[puts("abcde")]).unwrap();
    assert_eq!(keys(&engine, &Table::Raw.span(b"b", b"e"), Direction::Forward), "bcd");
    assert_eq!(keys(&engine, &Table::Raw.span(b"b", b"e"), Direction::Reverse), "dcb");
    assert_eq!(keys(&engine, &Table::Raw.span(b"e", b"b"), Direction::Forward), "");
}

#[test]
fn clearing_a_span_spares_the_key_at_its_end() {
    let dir = tempdir().unwrap();
    let engine = Engine::open(dir.path()).unwrap();
    for file in ["a", "bcd", "e"] {
        engine.write_data(&[puts(file)]).unwrap();
        engine.flush_data().unwrap();
    }
    engine.clear_span(&Table::Raw.span(b"b", b"d")).unwrap();
    assert_eq!(keys(&engine, &Table::Raw.whole(), Direction::Forward), "ade");
}

#[test]
fn an_erased_log_can_restart_at_a_lower_index() {
    let dir = tempdir().unwrap();
    let append = |indexes: std::ops::RangeInclusive<u64>| {
        LogOp::Append(RANGE, indexes.map(|index| Entry { index, term: 2, ..Entry::default() }).collect())
    };
    let record = LogOp::Record(RANGE, ReplicaRecord { replica: 1, ..ReplicaRecord::default() });
    let engine = Engine::open(dir.path()).unwrap();
    engine.write_log(&[append(2..=100), record.clone(), LogOp::Compact(RANGE, 60)], true).unwrap();
    assert!(engine.read_log(RANGE, 60..=70, 1 << 20).unwrap().is_empty());
    engine.write_log(&[LogOp::Erase(RANGE), record, append(51..=55)], true).unwrap();
    drop(engine);
    assert_eq!(Engine::open(dir.path()).unwrap().stored_logs().unwrap()[0].entries, Some(51..=55));
}

#[test]
fn a_folder_is_refused_while_locked_or_when_its_format_is_not_ours() {
    let dir = tempdir().unwrap();
    let engine = Engine::open(dir.path()).unwrap();
    assert!(matches!(Engine::open(dir.path()), Err(Error::Locked { .. })));
    drop(engine);
    let format = dir.path().join("FORMAT");
    let reserve = dir.path().join("RESERVE");
    fs::write(&reserve, "as the newer build has left it").unwrap();
    fs::write(&format, "flotilla 2\n").unwrap();
    assert!(matches!(Engine::open(dir.path()), Err(Error::NewerFormat { found: 2, .. })));
    assert_eq!(fs::read_to_string(&reserve).unwrap(), "as the newer build has left it");
    fs::write(&format, b"\xff\xfe").unwrap();
    assert!(matches!(Engine::open(dir.path()), Err(Error::UnknownFormat { .. })));
    fs::remove_file(&format).unwrap();
    assert!(matches!(Engine::open(dir.path()), Err(Error::UnknownFormat { .. })));
}

#[test]
fn a_folder_that_lost_one_of_its_stores_is_refused() {
    for lost in ["data", "wal"] {
        let dir = tempdir().unwrap();
        let identity = NodeIdentity { token: 9, cluster: 5, node: 1 };
        Engine::open(dir.path()).unwrap().set_identity(&identity, None).unwrap();
        assert_eq!(Engine::open(dir.path()).unwrap().identity().unwrap(), Some(identity));
        fs::remove_dir_all(dir.path().join(lost)).unwrap();
        let identity = Engine::open(dir.path()).unwrap().identity();
        assert!(matches!(identity, Err(Error::MismatchedStores { .. })), "{lost}: {identity:?}");
    }
}

#[test]
fn log_files_are_freed_by_a_purge_and_not_by_the_cut() {
    let dir = tempdir().unwrap();
    let engine = Engine::open(dir.path()).unwrap();
    let data = bytes::Bytes::from(vec![7; 1 << 20]);
    for index in 2..=300 {
        let entry = Entry { index, term: 2, data: data.clone(), ..Entry::default() };
        engine.write_log(&[LogOp::Append(RANGE, vec![entry])], false).unwrap();
    }
    assert_eq!(engine.log.purge().unwrap(), [RANGE], "the range pins the oldest files");

    engine.write_log(&[LogOp::Compact(RANGE, 290)], false).unwrap();
    assert!(engine.log.size_on_disk() > 290 << 20);
    engine.log.purge().unwrap();
    assert!(engine.log.size_on_disk() < 50 << 20);
    assert_eq!(engine.read_log(RANGE, 291..=300, usize::MAX).unwrap().len(), 10);
}

#[test]
fn one_write_has_the_effect_of_its_operations_in_their_order() {
    let dir = tempdir().unwrap();
    let engine = Engine::open(dir.path()).unwrap();
    let key = |name: &str| Table::Raw.stored_key(name.as_bytes());
    let one = |name, action| DataOp::Mutate(vec![Mutation { key: key(name), action: Some(action) }]);
    let ops = [
        puts("zfdb"),
        state_at(10),
        one("z", Action::Delete(true)),
        one("c", Action::DeleteUntil(key("g"))),
        one("a", Action::Delete(true)),
        puts("ea"),
        state_at(11),
    ];
    engine.write_data(&ops).unwrap();
    assert_eq!(keys(&engine, &Table::Raw.whole(), Direction::Forward), "abe");
    assert_eq!(engine.range_states().unwrap()[0].applied_index, 11);
    engine.write_data(&[state_at(12), DataOp::DropState(RANGE)]).unwrap();
    assert!(engine.range_states().unwrap().is_empty());
}

#[test]
fn a_read_from_memory_never_takes_an_older_value_or_none_for_one_on_disk() {
    let dir = tempdir().unwrap();
    let key = Table::Raw.stored_key(b"k");
    let put = |value: &'static str| {
        [DataOp::Mutate(vec![Mutation { key: key.clone(), action: Some(Action::Put(value.into())) }])]
    };
    let known = |value: &str| Lookup::Known(Some(value.into()));
    let engine = Engine::open(dir.path()).unwrap();
    for value in ["old\0", "new\0"] {
        engine.write_data(&put(value)).unwrap();
        assert_eq!(engine.data.get_within(Tier::Memory, &key).unwrap(), known(value));
        engine.flush_data().unwrap();
        assert_eq!(engine.data.get_within(Tier::Memory, &key).unwrap(), Lookup::NeedsDisk);
        assert_eq!(engine.data.get_within(Tier::Disk, &key).unwrap(), known(value));
        assert_eq!(engine.data.get_within(Tier::Memory, &key).unwrap(), known(value));
    }
    drop(engine);
    let engine = Engine::open(dir.path()).unwrap();
    assert_eq!(engine.data.get_within(Tier::Memory, &key).unwrap(), Lookup::NeedsDisk);
    engine.write_data(&put("x".repeat(1 << 20).leak())).unwrap();
    assert_eq!(
        engine.data.get_within(Tier::Memory, &key).unwrap(),
        Lookup::NeedsDisk,
        "too large to copy at once"
    );
}
