//! Intents against real staged files.

use std::fs;
use std::ops::ControlFlow;
use std::sync::Arc;

use flotilla_engine::{DataOp, Direction, Disk};
use flotilla_proto::{Descriptor, NodeId, RangeId, RangeState, Table};
use flotilla_snapshot::{Folders, Intent, Manifest, Outcome, SnapshotId, Staging};

use crate::rig::{Rig, offer, patch_file, put};

const RANGE: RangeId = RangeId(7);

fn keys(rig: &Rig) -> String {
    let mut found = String::new();
    let visit = |key: &[u8], _: &[u8]| {
        found.push(key[1] as char);
        ControlFlow::Continue(())
    };
    rig.engine.data.scan(&Table::Txn.whole(), Direction::Forward, visit).unwrap();
    found
}

/// The old replica reaches from `b` to `z`, between neighbours. The snapshot ends at `y`, and holds `c` and `d`.
async fn intent_over_a_wider_replica(rig: &Rig) -> Intent {
    let old = Descriptor::founding(RANGE, Table::Txn.span(b"b", b"z"), NodeId(9));
    put(&rig.engine, "abceyz");
    rig.engine.write_data(&[DataOp::State(RangeState::newborn(old.clone()))]).unwrap();
    Intent { manifest: rig.deliver(offer(7, 1), &patch_file("cd")).await, replaces: Some(Arc::new(old)) }
}

#[tokio::test(start_paused = true)]
async fn an_install_clears_the_old_span_and_a_redo_spares_the_keys_that_the_range_gave_up() {
    let rig = Rig::new();
    let intent = intent_over_a_wider_replica(&rig).await;
    assert_eq!(intent.install(&*rig.engine, &rig.folders).unwrap(), Outcome::Installed);
    assert_eq!(keys(&rig), "acdz");

    put(&rig.engine, "y");
    assert_eq!(intent.redo(&*rig.engine, &rig.folders).unwrap(), Outcome::Installed);
    assert_eq!(keys(&rig), "acdyz");
}

#[tokio::test(start_paused = true)]
async fn a_redo_whose_files_are_changed_or_gone_leaves_an_empty_replica() {
    for is_gone in [false, true] {
        let rig = Rig::new();
        let intent = intent_over_a_wider_replica(&rig).await;
        let folder = &rig.folders()[0];
        if is_gone { fs::remove_dir_all(folder) } else { fs::write(folder.join("0.sst"), patch_file("ce")) }
            .unwrap();
        assert!(matches!(intent.redo(&*rig.engine, &rig.folders), Ok(Outcome::Abandoned(_))));
        assert_eq!((keys(&rig), rig.engine.flushed_state(RANGE).unwrap()), ("az".into(), None));
    }
}

#[tokio::test(start_paused = true)]
async fn the_install_of_a_tiny_new_replica_forces_no_flush() {
    let rig = Rig::new();
    put(&rig.engine, "az");
    let intent = Intent { manifest: rig.deliver(offer(7, 1), &patch_file("cd")).await, replaces: None };
    assert_eq!(intent.install(&*rig.engine, &rig.folders).unwrap(), Outcome::Installed);
    assert_eq!((keys(&rig), rig.engine.flushed_state(RANGE).unwrap()), ("acdz".into(), None));
}

#[tokio::test(start_paused = true)]
async fn a_redo_that_the_disk_fails_keeps_its_sound_files_for_the_next_start() {
    struct FullDisk<'a>(&'a Folders);
    impl Staging for FullDisk<'_> {
        fn verify(&self, manifest: &Manifest) -> flotilla_engine::Result<()> {
            self.0.verify(manifest)
        }

        fn ingest(&self, _: &Manifest) -> flotilla_engine::Result<()> {
            Err(flotilla_engine::Error::Data("No space left on device".into()))
        }

        fn discard(&self, range: RangeId, id: SnapshotId) {
            self.0.discard(range, id);
        }
    }
    let rig = Rig::new();
    let intent = intent_over_a_wider_replica(&rig).await;
    assert!(intent.redo(&*rig.engine, &FullDisk(&rig.folders)).is_err());
    assert_eq!(intent.redo(&*rig.engine, &rig.folders).unwrap(), Outcome::Installed);
    assert_eq!(keys(&rig), "acdz");
}
