//! Cuts one range's files out of the node's data, on a thread of its own.
//!
//! The linked files are ready at once, and travel while the patch is being written.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use flotilla_engine::{Error, IoContext, PatchSink, crash_point};
use flotilla_proto::RangeState;
use rustix::time::{ClockId, clock_gettime};
use tokio::sync::watch;
use tokio::time::timeout;

use super::checkpoints::{Interest, Shared};
use super::{SendError, Sender};
use crate::folders::{self, Scratch};
use crate::{Order, Reason, STALL};

/// A range up to this size is scanned from the live data, which spares a checkpoint and its flush.
pub(super) const TINY_BYTES: u64 = 4 << 20;
/// How long a follower that is asked to send may take to apply what its leader has.
const CATCH_UP: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(5);

/// Dropping it stops the work and deletes the files.
pub(super) struct Cut {
    pub state: RangeState,
    progress: watch::Receiver<Progress>,
    _dir: Arc<Scratch>,
}

#[derive(Clone)]
pub(super) struct CutFile {
    pub path: PathBuf,
    pub size: u64,
    pub linked: bool,
}

#[derive(Default)]
struct Progress {
    state: Option<RangeState>,
    expected_bytes: u64,
    files: Vec<CutFile>,
    outcome: Option<Result<(), SendError>>,
}

impl Cut {
    pub async fn start(sender: Arc<Sender>, order: Order, interest: Interest) -> Result<Self, SendError> {
        let (progress, mut watcher) = watch::channel(Progress::default());
        let dir = Arc::new(sender.folders.scratch("out"));
        let cutter = Cutter { sender, order, dir: dir.clone(), progress };
        let spawned =
            std::thread::Builder::new().name("snapshot-cut".into()).spawn(move || cutter.run(interest));
        spawned.cannot("start a thread for", &dir.0)?;
        let state = until(&mut watcher, |progress| progress.state.clone()).await?;
        Ok(Self { state: state.ok_or_else(vanished)?, progress: watcher, _dir: dir })
    }

    /// Exact once the patch is written.
    pub fn expected_bytes(&self) -> u64 {
        let progress = self.progress.borrow();
        let so_far = progress.files.iter().map(|file| file.size).sum();
        if progress.outcome.is_some() { so_far } else { progress.expected_bytes.max(so_far) }
    }

    /// Waits for a file to be finished. `None` if the snapshot has fewer.
    pub async fn file(&self, position: usize) -> Result<Option<CutFile>, SendError> {
        until(&mut self.progress.clone(), |progress| progress.files.get(position).cloned()).await
    }
}

impl Drop for Cut {
    fn drop(&mut self) {
        // A delivery often ends as a cancellation, when the leader hears from the new replica first.
        crash_point("send-ended");
    }
}

async fn until<T>(
    watcher: &mut watch::Receiver<Progress>,
    look: impl Fn(&Progress) -> Option<T>,
) -> Result<Option<T>, SendError> {
    let news = watcher.wait_for(|progress| progress.outcome.is_some() || look(progress).is_some());
    let progress = timeout(STALL, news).await.map_err(|_| SendError::hung_disk())?.map_err(|_| vanished())?;
    progress.outcome.clone().transpose().map(|_| look(&progress))
}

fn vanished() -> SendError {
    SendError::Source("the snapshot's files were never made".into())
}

struct Cutter {
    sender: Arc<Sender>,
    order: Order,
    dir: Arc<Scratch>,
    progress: watch::Sender<Progress>,
}

impl Cutter {
    fn run(mut self, interest: Interest) {
        let outcome = self.cut();
        crash_point("send-patch-written");
        drop(interest);
        self.sender.tidy();
        let cpu = Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default();
        self.sender.folders.metrics.build_cpu_seconds.inc_by(cpu.as_secs_f64());
        self.progress.send_modify(|progress| progress.outcome = Some(outcome));
    }

    fn cut(&mut self) -> Result<(), SendError> {
        let (sender, range) = (self.sender.clone(), self.order.range());
        let data = &sender.folders.engine.data;
        let deadline = Instant::now() + CATCH_UP;
        while self.usable(data.view().range_state(range)?, sender.source.now()).is_err()
            && Instant::now() < deadline
        {
            std::thread::sleep(POLL);
        }
        fs::create_dir(&self.dir.0).cannot("create", &self.dir.0)?;

        let size = data.approximate_size(&self.order.state.descriptor.span);
        if size <= TINY_BYTES {
            let (started, view) = (sender.source.now(), data.view());
            let state = self.usable(view.range_state(range)?, started)?;
            self.announce(&state, size);
            view.write_patch(&state.descriptor.span, self)?;
            // Deleting files does not spare a view.
            return self.usable(Some(state), started).map(drop);
        }

        let suffices =
            |shared: &Shared| Ok(self.usable(shared.checkpoint.range_state(range)?, shared.started).is_ok());
        let shared = sender.checkpoints.get(&sender.folders, &*sender.source, suffices)?;
        let state = self.usable(shared.checkpoint.range_state(range)?, shared.started)?;
        let export =
            shared.checkpoint.export(&state.descriptor.span, sender.may_link.load(Ordering::Relaxed))?;
        for original in export.linked_files() {
            let path = self.next_path();
            fs::hard_link(&original, &path).cannot("link", &original)?;
            self.add(path, true)?;
        }
        self.announce(&state, export.expected_bytes());
        if self.order.reason == Reason::Rebalance {
            yield_to_foreground();
        }
        Ok(export.write_patch(self)?)
    }

    /// Checks a state that was read from an image of the data made after `image_started`.
    fn usable(&self, state: Option<RangeState>, image_started: Duration) -> Result<RangeState, SendError> {
        let was_whole =
            self.sender.source.whole_since(self.order.range()).is_some_and(|since| since <= image_started);
        let is_new_enough = |state: &RangeState| state.applied_index >= self.order.state.applied_index;
        let state =
            state.filter(|state| was_whole && is_new_enough(state) && state.applied_term <= self.order.term);
        state.ok_or_else(|| {
            SendError::Source(format!(
                "this node's replica of range {} is behind, or has changed",
                self.order.range()
            ))
        })
    }

    fn announce(&self, state: &RangeState, expected_bytes: u64) {
        self.progress.send_modify(|progress| {
            (progress.state, progress.expected_bytes) = (Some(state.clone()), expected_bytes)
        });
    }

    fn add(&self, path: PathBuf, linked: bool) -> flotilla_engine::Result<()> {
        if self.progress.is_closed() {
            return Err(Error::Data("the transfer has ended".into()));
        }
        let size = fs::metadata(&path).cannot("find", &path)?.len();
        self.progress.send_modify(|progress| progress.files.push(CutFile { path, size, linked }));
        Ok(())
    }
}

impl PatchSink for Cutter {
    fn next_path(&mut self) -> PathBuf {
        folders::file_path(&self.dir.0, self.progress.borrow().files.len())
    }

    fn finished(&mut self, path: PathBuf) -> flotilla_engine::Result<()> {
        self.add(path, false)
    }
}

/// Lowers the calling thread's priority for good. It must hold no lock that others need from here on.
fn yield_to_foreground() {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), 10);
}
