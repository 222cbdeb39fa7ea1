use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use flotilla_engine::{DataOp, Disk, Engine, MemoryBudget};
use flotilla_proto::storage::Mutation;
use flotilla_proto::storage::mutation::Action;
use flotilla_proto::{Descriptor, RangeState};
use flotilla_snapshot::{Folders, Metrics, Source};

use super::*;

const RANGE: RangeId = RangeId(7);

/// Each reading is a second after the one before.
#[derive(Default)]
struct HurriedClock(AtomicU64);

impl Source for HurriedClock {
    fn now(&self) -> Duration {
        Duration::from_secs(self.0.fetch_add(1, Ordering::Relaxed))
    }

    fn whole_since(&self, _: RangeId) -> Option<Duration> {
        Some(Duration::ZERO)
    }
}

/// Gives the range new files, of a size that takes a checkpoint.
fn overwrite(engine: &Engine, span: &Span) {
    let put = |key: u8| {
        let mut value = vec![0; 64 << 10];
        fastrand::fill(&mut value);
        Mutation { key: Table::Raw.stored_key(&[key]), action: Some(Action::Put(value.into())) }
    };
    let state = RangeState::newborn(Descriptor::founding(RANGE, span.clone(), NodeId(1)));
    engine.write_data(&[DataOp::Mutate((0..80).map(put).collect()), DataOp::State(state)]).unwrap();
    engine.flush_data().unwrap();
    engine.data.compact(span);
}

#[test]
fn a_slow_file_is_given_up_halfway_if_a_full_disk_must_keep_old_files_for_it() {
    const CHUNKS: usize = 100;
    let (dir, span) = (tempfile::tempdir().unwrap(), Table::Raw.whole());
    let (memory, whole_disk) = (MemoryBudget::for_this_machine(1), Some(1 << 60));
    let engine = Arc::new(Engine::open_with(dir.path(), memory, whole_disk).unwrap());
    let folders = Folders::new(engine.clone(), Metrics::register(&prometheus::Registry::new()).unwrap());
    let sender = Arc::new(Sender::new(folders, HurriedClock::default()));
    sender.configure(1024, true);

    // With a range tombstone, the files cannot be linked, and there is no room to rewrite them.
    overwrite(&engine, &span);
    let [key, end] = [[1, 1], [1, 2]].map(|key| Table::Raw.stored_key(&key));
    let tombstone = Mutation { key, action: Some(Action::DeleteUntil(end)) };
    engine.write_data(&[DataOp::Mutate(vec![tombstone])]).unwrap();
    let image = sender.image(RANGE, &span, 0, || Ok(())).unwrap().unwrap();
    overwrite(&engine, &span);

    let (made, sent) = mpsc::channel(CHUNKS + 1);
    let order =
        CopyOrder { node: NodeId(1), range: RANGE, span: span.clone(), applied_index: 0, timestamp: 0 };
    fs::write(image.spare_path(), vec![0; CHUNKS * sender.chunk_bytes()]).unwrap();
    let outcome =
        Server { sender: sender.clone(), order, made }.send_file(&image, &image.spare_path(), false);
    assert!(outcome.unwrap_err().to_string().contains("too full"));
    assert!((1..CHUNKS).contains(&sent.len()), "{} chunks were sent", sent.len());
}
