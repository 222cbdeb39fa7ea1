use std::ops::ControlFlow;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use flotilla_engine::raw_value::RawValue;
use flotilla_engine::{DataOp, Digest, Disk, Engine, Garbage, Horizon};
use flotilla_proto::Table;
use flotilla_proto::storage::mutation::Action;
use flotilla_proto::storage::{ClusterRecord, Mutation};
use flotilla_proto::txn_keys::{self, Kind, Slot, Space};
use tempfile::tempdir;

fn put(engine: &Engine, key: &Bytes, value: Bytes) {
    let mutation = Mutation { key: key.clone(), action: Some(Action::Put(value)) };
    engine.write_data(&[DataOp::Mutate(vec![mutation])]).unwrap();
}

fn digest(engine: &Engine, safe_point: u64) -> Digest {
    let horizon = Horizon { now: SystemTime::now(), safe_point };
    engine.data.checksum(&Table::Txn.whole(), horizon, |_| ControlFlow::Continue(())).unwrap().unwrap()
}

#[test]
fn compaction_drops_what_the_stored_safe_point_allows_and_checksums_do_not_notice() {
    let dir = tempdir().unwrap();
    let engine = Engine::open(dir.path()).unwrap();
    let past = |until: u64| {
        let key = txn_keys::record(&txn_keys::bound(b"k"), Kind::Txn(Space::V1, Slot::Past(until - 1)));
        put(&engine, &key, until.to_be_bytes().to_vec().into());
        key
    };
    let raw = |key: &[u8], expires_at| {
        put(&engine, &txn_keys::raw(key), RawValue { value: &[0; 8], expires_at }.encode());
        txn_keys::raw(key)
    };
    let long_ago = SystemTime::now() - Duration::from_secs(86_400);
    let keys = [past(10), past(20), past(u64::MAX), raw(b"expired", Some(long_ago)), raw(b"kept", None)];
    let is_left_after_compaction = || {
        engine.data.compact(&Table::Txn.whole());
        keys.each_ref().map(|key| engine.data.get(key).unwrap().is_some())
    };
    let before = [0, 20].map(|safe_point| digest(&engine, safe_point));
    let Garbage { bytes, later_bytes, later_from, .. } =
        engine.data.weigh_garbage(&Table::Txn.whole(), 20).unwrap();
    assert_eq!((bytes, later_bytes, later_from), (27, 27, 20));
    assert_eq!(is_left_after_compaction(), [true, true, true, false, true]);
    assert_eq!(digest(&engine, 0), before[0]);

    engine.remember_cluster(&ClusterRecord { safe_point: 20, ..ClusterRecord::default() }).unwrap();
    assert_eq!(is_left_after_compaction(), [false, true, true, false, true]);
    assert_ne!(digest(&engine, 0), before[0]);
    assert_eq!(digest(&engine, 20), before[1]);
}
