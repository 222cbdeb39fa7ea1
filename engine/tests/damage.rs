//! Files that are damaged, cut short or missing are noticed and named.

use std::fs;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use flotilla_engine::raw_value::RawValue;
use flotilla_engine::{DataOp, Digest, Disk, Engine, Horizon, LogOp, Result};
use flotilla_proto::storage::mutation::Action;
use flotilla_proto::storage::{Mutation, ReplicaRecord};
use flotilla_proto::{RangeId, Table};
use raft::eraftpb::Entry;
use tempfile::{TempDir, tempdir};

const RANGE: RangeId = RangeId(7);

fn append(engine: &Engine, index: u64, bytes: usize) {
    let entry = Entry { index, term: 1, data: vec![index as u8; bytes].into(), ..Entry::default() };
    let record = ReplicaRecord { replica: 1, vote: index, ..ReplicaRecord::default() };
    engine.write_log(&[LogOp::Append(RANGE, vec![entry]), LogOp::Record(RANGE, record)], true).unwrap();
}

fn with_log(entries: u64, bytes: usize) -> TempDir {
    let dir = tempdir().unwrap();
    let engine = Engine::open(dir.path()).unwrap();
    (1..=entries).for_each(|index| append(&engine, index, bytes));
    dir
}

/// The last vote, and how many entries there are.
fn read_back(dir: &Path) -> Result<(u64, usize)> {
    let engine = Engine::open(dir)?;
    let log = engine.stored_logs()?.pop().expect("the range has a log");
    Ok((log.record.vote, engine.read_log(RANGE, log.entries.unwrap(), usize::MAX)?.len()))
}

fn files(dir: &Path, folder: &str, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir.join(folder)).unwrap().map(|entry| entry.unwrap().path());
    let mut paths: Vec<_> =
        paths.filter(|path| path.extension().is_some_and(|found| found == extension)).collect();
    paths.sort();
    paths
}

#[track_caller]
fn assert_names<T>(outcome: Result<T>, file: &Path) {
    let error = outcome.err().unwrap_or_else(|| panic!("the damage to {file:?} went unnoticed"));
    let name = file.file_name().unwrap().to_str().unwrap();
    assert!(error.is_damage() && error.to_string().contains(name), "{file:?} is not named in: {error}");
}

#[test]
fn no_damaged_byte_of_the_newest_log_file_passes_for_a_torn_write() {
    let dir = with_log(3, 4);
    let file = files(dir.path(), "wal", "raftlog").remove(0);
    let sound = fs::read(&file).unwrap();
    for position in 0..sound.len() {
        let mut bytes = sound.clone();
        bytes[position] ^= 0x41;
        fs::write(&file, bytes).unwrap();
        match read_back(dir.path()) {
            Ok(found) => assert_eq!(found, (3, 3), "byte {position}"),
            failed => assert_names(failed, &file),
        }
    }
}

#[test]
fn a_torn_write_after_the_last_sync_is_dropped() {
    let dir = with_log(3, 100);
    let file = files(dir.path(), "wal", "raftlog").remove(0);
    let sound = fs::read(&file).unwrap();
    fs::write(&file, [&sound[..], &sound[69..150]].concat()).unwrap();
    assert_eq!(read_back(dir.path()).unwrap(), (3, 3));
}

#[test]
fn a_log_file_that_is_missing_or_cut_short_is_named() {
    let dir = with_log(5, 9 << 20);
    let all = files(dir.path(), "wal", "raftlog");
    assert_eq!(all.len(), 3);
    for file in all {
        let sound = fs::read(&file).unwrap();
        fs::remove_file(&file).unwrap();
        assert_names(read_back(dir.path()), &file);
        fs::write(&file, &sound[..sound.len() - 1]).unwrap();
        assert_names(read_back(dir.path()), &file);
        fs::write(&file, sound).unwrap();
    }
    assert_eq!(read_back(dir.path()).unwrap(), (5, 5));
}

#[test]
fn log_files_that_were_freed_or_reused_are_not_missed() {
    let dir = tempdir().unwrap();
    let engine = Engine::open(dir.path()).unwrap();
    for index in 1..=44 {
        append(&engine, index, 8 << 20);
        engine.write_log(&[LogOp::Compact(RANGE, index - 1)], false).unwrap();
        engine.log.purge().unwrap();
    }
    drop(engine);
    assert!(!files(dir.path(), "wal", "raftlog")[0].ends_with("0000000000000001.raftlog"));
    assert_eq!(read_back(dir.path()).unwrap(), (44, 1));
}

fn put(engine: &Engine, key: &str, value: &[u8], expires_at: Option<SystemTime>) {
    let action = Some(Action::Put(RawValue { value, expires_at }.encode()));
    engine
        .write_data(&[DataOp::Mutate(vec![Mutation { key: Table::Raw.stored_key(key.as_bytes()), action }])])
        .unwrap();
}

fn with_table() -> (TempDir, Engine, PathBuf) {
    let dir = tempdir().unwrap();
    let engine = Engine::open(dir.path()).unwrap();
    put(&engine, "key", &[7; 10_000], None);
    engine.flush_data().unwrap();
    let table = files(dir.path(), "data", "sst").remove(0);
    (dir, engine, table)
}

#[test]
fn a_missing_data_file_is_named_and_the_others_are_kept() {
    let (dir, engine, table) = with_table();
    drop(engine);
    let is_manifest = |path: &PathBuf| path.to_string_lossy().contains("MANIFEST");
    let manifest =
        fs::read_dir(dir.path().join("data")).unwrap().map(|entry| entry.unwrap().path()).find(is_manifest);
    for file in [dir.path().join("data/CURRENT"), manifest.unwrap(), table] {
        let aside = dir.path().join("aside");
        fs::rename(&file, &aside).unwrap();
        assert_names(Engine::open(dir.path()), &file);
        fs::rename(&aside, &file).unwrap();
    }
    assert!(Engine::open(dir.path()).unwrap().data.get(&Table::Raw.stored_key(b"key")).unwrap().is_some());
}

#[test]
fn damage_to_a_data_file_is_found_by_reads_and_by_verifying_and_is_remembered() {
    for by_reading in [true, false] {
        let (_dir, engine, table) = with_table();
        let verify = || engine.data.files(None)?.iter().try_for_each(|file| engine.data.verify(file));
        verify().unwrap();
        let mut bytes = fs::read(&table).unwrap();
        bytes[20] ^= 1;
        fs::write(&table, bytes).unwrap();
        assert_eq!(engine.data.damage(), None);
        assert_names(
            if by_reading { engine.data.get(&Table::Raw.stored_key(b"key")).map(drop) } else { verify() },
            &table,
        );
        assert!(engine.data.damage().is_some());
    }
}

fn digest(engine: &Engine, mut meanwhile: impl FnMut()) -> Digest {
    let on_progress = |_| {
        meanwhile();
        ControlFlow::Continue(())
    };
    engine
        .data
        .checksum(&Table::Raw.whole(), Horizon { now: SystemTime::now(), safe_point: 0 }, on_progress)
        .unwrap()
        .unwrap()
}

#[test]
fn a_checksum_counts_live_values_as_of_its_start() {
    let (_dir, engine, _) = with_table();
    let before = digest(&engine, || {});
    put(&engine, "expired", b"value", Some(SystemTime::now() - Duration::from_secs(1)));
    assert_eq!(digest(&engine, || put(&engine, "key", &[8; 10_000], None)), before);
    assert_ne!(digest(&engine, || {}), before);
}

#[test]
fn a_log_without_its_marks_is_refused_unless_that_is_waived() {
    let dir = with_log(3, 100);
    let marks = dir.path().join("wal/MARKS");
    let age = Engine::open(dir.path()).unwrap().log.grow_older().unwrap();
    fs::write(&marks, [1; 60]).unwrap();
    assert_names(read_back(dir.path()), &marks);
    fs::remove_file(&marks).unwrap();
    assert_names(read_back(dir.path()), &marks);
    fs::write(dir.path().join("wal/UNMARKED"), "").unwrap();
    assert_eq!(read_back(dir.path()).unwrap(), (3, 3));
    assert!(Engine::open(dir.path()).unwrap().log.grow_older().unwrap() > age);
}
