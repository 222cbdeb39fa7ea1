//! The floor: the same puts into as many RocksDBs as there are nodes, with no log, Raft or network.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, sync_channel};
use std::thread;

use anyhow::{Context, Result, anyhow};
use flotilla_engine::raw_value::RawValue;
use flotilla_engine::{DataOp, Disk, Engine};
use flotilla_proto::Table;
use flotilla_proto::storage::Mutation;
use flotilla_proto::storage::mutation::Action;
use tempfile::TempDir;
use tokio::time::Instant;

use super::NODES;
use crate::cluster::Site;
use crate::command::Run;
use crate::dataset::{Dataset, Generator};
use crate::report::Report;
use crate::tally::Tally;

const LOAD_BATCH: usize = 1000;
/// Enough that no engine waits for the thread that makes the batches.
const BATCHES_QUEUED: usize = 32;

pub struct Floor(Arc<Engines>);

struct Engines {
    // Before the folder, so that they are closed first.
    engines: Vec<Engine>,
    _folder: TempDir,
}

struct Batch {
    ops: [DataOp; 1],
    puts: u64,
    made: Instant,
    engines_left: AtomicUsize,
}

impl Floor {
    pub async fn loaded(site: &Site, dataset: Dataset) -> Result<Self> {
        let folder = site.new_folder()?;
        let open = |index| Engine::open(&folder.path().join(format!("floor-{index}")));
        let engines = (0..NODES).map(open).collect::<Result<_, _>>().context("cannot open a bare RocksDB")?;
        let floor = Self(Arc::new(Engines { engines, _folder: folder }));
        floor.write(dataset, 0..dataset.keys, LOAD_BATCH, Tally::new(), None).await?;
        Ok(floor)
    }

    /// Uniform puts, in batches of one for each of the run's clients.
    pub async fn put(&self, run: Run) -> Result<Report> {
        let (start, mut random) = (Instant::now() + run.warm_up, fastrand::Rng::new());
        let (numbers, end) =
            (std::iter::repeat_with(move || random.u64(..run.dataset.keys)), start + run.duration);
        self.write(run.dataset, numbers, run.clients as usize, Tally::between(start, end), Some(end)).await
    }

    /// Writes until the numbers or the time run out, or the future is dropped.
    async fn write(
        &self,
        dataset: Dataset,
        mut numbers: impl Iterator<Item = u64> + Send + 'static,
        batch_puts: usize,
        tally: Tally,
        end: Option<Instant>,
    ) -> Result<Report> {
        let (engines, (_wanted, interest)) = (self.0.clone(), tokio::sync::watch::channel(()));
        let mut generator = Generator::new(dataset);
        let batches = std::iter::from_fn(move || {
            let puts: Vec<_> =
                numbers.by_ref().take(batch_puts).map(|number| stored_put(&mut generator, number)).collect();
            let goes_on = interest.has_changed().is_ok() && end.is_none_or(|end| Instant::now() < end);
            (goes_on && !puts.is_empty()).then_some(puts)
        });
        tokio::task::spawn_blocking(move || engines.write_all(batches, &tally).map(|()| tally.report()))
            .await?
    }
}

impl Engines {
    /// Each batch is made once, as a client's puts are, and a thread for each engine writes it.
    fn write_all(&self, batches: impl Iterator<Item = Vec<Mutation>>, tally: &Tally) -> Result<()> {
        thread::scope(|scope| {
            let start = |engine| {
                let (queue, batches) = sync_channel(BATCHES_QUEUED);
                (queue, scope.spawn(move || write_to(engine, batches, tally)))
            };
            let (queues, writers): (Vec<_>, Vec<_>) = self.engines.iter().map(start).unzip();
            for mutations in batches {
                let (puts, engines_left) = (mutations.len() as u64, queues.len().into());
                let batch = Arc::new(Batch {
                    ops: [DataOp::Mutate(mutations)],
                    puts,
                    made: Instant::now(),
                    engines_left,
                });
                if queues.iter().any(|queue| queue.send(batch.clone()).is_err()) {
                    break;
                }
            }
            drop(queues);
            writers
                .into_iter()
                .try_for_each(|writer| writer.join().map_err(|_| anyhow!("a writer panicked"))?)
        })
    }
}

/// A batch counts when the last engine has it.
fn write_to(engine: &Engine, batches: Receiver<Arc<Batch>>, tally: &Tally) -> Result<()> {
    for batch in batches {
        engine.write_data(&batch.ops).context("cannot write to a bare RocksDB")?;
        if batch.engines_left.fetch_sub(1, Ordering::AcqRel) == 1 {
            tally.succeeded(None, batch.puts, batch.made, Instant::now());
        }
    }
    Ok(())
}

fn stored_put(generator: &mut Generator, number: u64) -> Mutation {
    let key = Table::Raw.stored_key(&generator.key(number));
    let value = RawValue { value: &generator.value(), expires_at: None }.encode();
    Mutation { key, action: Some(Action::Put(value)) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn every_engine_gets_the_same_puts_and_each_counts_once() {
        let dataset = Dataset::new(1500, 64);
        let floor = Floor::loaded(&Site::default(), dataset).await.unwrap();
        let report = floor.write(dataset, 1490..1510, 8, Tally::new(), None).await.unwrap();
        assert_eq!(report.totals.ops, 20);
        for number in [0, 1489, 1490, 1509] {
            let key = Table::Raw.stored_key(&Generator::new(dataset).key(number));
            let values: Vec<_> =
                floor.0.engines.iter().map(|engine| engine.data.get(&key).unwrap().unwrap()).collect();
            assert_eq!(values, vec![values[0].clone(); NODES as usize]);
            assert_eq!(RawValue::decode(&values[0]).unwrap().value.len(), 64);
        }
    }
}
