use std::time::{Duration, Instant};

use flotilla_engine::{DataOp, Disk, Engine};
use flotilla_proto::storage::Mutation;
use flotilla_proto::storage::mutation::Action;
use flotilla_proto::{Descriptor, NodeId, RangeId, RangeState, Table};
use tempfile::tempdir;

const KEYS: u32 = 20_000;

fn key(number: u32) -> bytes::Bytes {
    Table::Raw.stored_key(format!("a long prefix that all keys share/{number:08}").as_bytes())
}

fn write(engine: &Engine, mutations: impl Iterator<Item = (u32, Action)>) {
    let mutations = mutations.map(|(number, action)| Mutation { key: key(number), action: Some(action) });
    let range = Descriptor::founding(RangeId(2), Table::Raw.whole(), NodeId(1));
    engine
        .write_data(&[DataOp::Mutate(mutations.collect()), DataOp::State(RangeState::newborn(range))])
        .unwrap();
}

fn put(bytes: usize) -> Action {
    Action::Put(std::iter::repeat_with(|| fastrand::u8(..)).take(bytes).chain([0]).collect())
}

#[test]
fn the_middle_key_divides_bytes_and_not_keys() {
    let dir = tempdir().unwrap();
    let engine = Engine::open(dir.path()).unwrap();
    let middle = || engine.data.middle_key(&Table::Raw.whole()).unwrap().map(bytes::Bytes::from);
    write(&engine, [(0, put(10))].into_iter());
    assert_eq!(middle(), None);
    write(&engine, [(1, put(10))].into_iter());
    assert_eq!(middle(), Some(key(1)));

    write(&engine, (0..KEYS).map(|number| (number, put(if number < 2000 { 4000 } else { 0 }))));
    engine.flush_data().unwrap();
    assert!((key(900)..key(1200)).contains(&middle().unwrap()), "{:?}", middle());
}

#[test]
fn deleted_data_gives_its_space_back_with_no_further_writes() {
    let one_by_one: Vec<_> = (0..KEYS).map(|number| (number, Action::Delete(true))).collect();
    for deletes in [one_by_one, vec![(0, Action::DeleteUntil(key(KEYS)))]] {
        let dir = tempdir().unwrap();
        let engine = Engine::open(dir.path()).unwrap();
        write(&engine, (0..=KEYS).map(|number| (number, put(500))));
        engine.data.compact(&Table::Raw.whole());
        drop(engine);

        let engine = Engine::open(dir.path()).unwrap();
        assert!(engine.data.approximate_size(&Table::Raw.whole()) > 9 << 20);
        write(&engine, deletes.into_iter());
        let deadline = Instant::now() + Duration::from_secs(60);
        while engine.data.approximate_size(&Table::Raw.whole()) > 1 << 20 {
            assert!(Instant::now() < deadline, "the space was never freed");
            engine.data.reclaim().unwrap();
            std::thread::sleep(Duration::from_millis(10));
        }
        assert!(engine.data.get(&key(KEYS)).unwrap().is_some());
    }
}

#[test]
fn a_range_is_rewritten_only_once_its_deletes_add_up_to_a_good_part_of_it() {
    let dir = tempdir().unwrap();
    let engine = Engine::open(dir.path()).unwrap();
    let size = || engine.data.approximate_size(&Table::Raw.whole());
    write(&engine, (0..KEYS).map(|number| (number, put(1000))));
    engine.data.compact(&Table::Raw.whole());
    let full = size();
    for tenth in 0..3 {
        assert!(size() >= full, "rewritten with {tenth} tenths deleted");
        write(&engine, (tenth..KEYS).step_by(10).map(|number| (number, Action::Delete(true))));
        engine.data.reclaim().unwrap();
    }
    assert!(size() < full / 4 * 3);
}

#[test]
fn deletes_count_by_the_bytes_that_they_free() {
    let dir = tempdir().unwrap();
    let engine = Engine::open(dir.path()).unwrap();
    let size = || engine.data.approximate_size(&Table::Raw.whole());
    write(&engine, (0..KEYS).map(|number| (number, put(if number % 5000 == 0 { 2 << 20 } else { 20 }))));
    engine.data.compact(&Table::Raw.whole());
    let files = || {
        std::fs::read_dir(dir.path().join("data"))
            .unwrap()
            .map(|file| file.unwrap().path())
            .collect::<Vec<_>>()
    };
    let before = files();
    write(&engine, (KEYS..2 * KEYS).map(|absent| (absent, Action::Delete(true))));
    engine.data.reclaim().unwrap();
    assert_eq!(files(), before);

    assert!(size() > 8 << 20);
    write(&engine, (0..KEYS).step_by(5000).map(|large| (large, Action::Delete(true))));
    engine.data.reclaim().unwrap();
    assert!(size() < 1 << 20);
}
