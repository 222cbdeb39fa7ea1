//! What a backup and a restore share. Both read and write files, so they run on threads that may block.

use std::time::{Duration, Instant};

use flotilla_client::{Admin, Progress};
use flotilla_proto::backup::File;
use parking_lot::Mutex;
use tokio::runtime::Handle;

use crate::folder::Folder;
use crate::manifest::Backup;
use crate::{Error, Result};

const THREADS: usize = 4;
/// A step is given up once it has been failing for this long, and has failed this often.
const PATIENCE: (Duration, u32) = (Duration::from_secs(60), 5);
const PAUSE: Duration = Duration::from_millis(100);

pub(crate) type Report<'a> = &'a (dyn Fn(Progress) + Sync);

pub(crate) struct Job<'a> {
    pub admin: &'a Admin,
    pub folder: Folder,
    pub runtime: Handle,
    report: Report<'a>,
    /// The first, which stops the other threads.
    failure: Mutex<Option<Error>>,
}

impl<'a> Job<'a> {
    pub fn new(admin: &'a Admin, folder: Folder, report: Report<'a>) -> Self {
        Self { admin, folder, runtime: Handle::current(), report, failure: Mutex::default() }
    }

    pub fn step(&self, step: impl Into<String>) {
        (self.report)(Progress { step: step.into(), ..Progress::default() });
    }

    pub fn call<T>(&self, call: impl Future<Output = Result<T, flotilla_client::Error>>) -> Result<T> {
        Ok(self.runtime.block_on(call)?)
    }

    pub fn retrying<T>(&self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        let (mut first_failed, mut failures) = (None, 0);
        loop {
            let error = match attempt() {
                Err(error) if error.is_passing() => error,
                outcome => return outcome,
            };
            failures += 1;
            let failing_for = first_failed.get_or_insert_with(Instant::now).elapsed();
            if (failing_for >= PATIENCE.0 && failures >= PATIENCE.1) || self.failure.lock().is_some() {
                return Err(error);
            }
            self.step(format!("trying again: {error}"));
            std::thread::sleep(PAUSE);
        }
    }

    /// Runs `work` on what `next` yields, on several threads, until that is nothing or anything fails.
    pub fn in_parallel<T>(
        &self,
        next: impl FnMut() -> Result<Option<T>> + Send,
        work: impl Fn(T) -> Result<()> + Sync,
    ) -> Result<()> {
        let next = Mutex::new(next);
        let run = || -> Result<()> {
            while self.failure.lock().is_none() {
                let Some(item) = next.lock()()? else { break };
                work(item)?;
            }
            Ok(())
        };
        std::thread::scope(|threads| {
            for _ in 0..THREADS {
                threads.spawn(|| {
                    if let Err(error) = run() {
                        self.failure.lock().get_or_insert(error);
                    }
                });
            }
        });
        self.failure.lock().take().map_or(Ok(()), Err)
    }

    /// Reads every file of a backup through. `on_fault` may excuse one.
    pub fn verify(
        &self,
        backup: &Backup,
        on_fault: impl Fn(&File, Error) -> Result<()> + Sync,
    ) -> Result<()> {
        let progress =
            Progress { step: "verifying files".into(), done_bytes: 0, total_bytes: backup.bytes() };
        let (progress, mut files) = (Mutex::new(progress), backup.files().into_values());
        let verify = |file: &File| {
            self.folder.verify(file).or_else(|fault| on_fault(file, fault))?;
            let mut progress = progress.lock();
            progress.done_bytes = progress.done_bytes.saturating_add(file.size);
            (self.report)(progress.clone());
            Ok(())
        };
        self.in_parallel(|| Ok(files.next()), verify)
    }
}
