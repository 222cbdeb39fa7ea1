//! `--verify`: checks what is read against what was written. The run must be the keys' only writer.

mod history;
mod stamp;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, anyhow, ensure};
use bytes::Bytes;
use parking_lot::Mutex;

pub use self::history::{Allowed, Write};
use self::history::{BEFORE_THE_RUN, History};
use self::stamp::STAMP_BYTES;
pub use self::stamp::Stamp;
use crate::dataset::Dataset;
use crate::report::Verification;

pub struct Verifier {
    dataset: Dataset,
    writer: u64,
    history: Mutex<History>,
    checked: AtomicU64,
    /// How many, and the first.
    violations: Mutex<(u64, Option<String>)>,
}

impl Verifier {
    pub fn new(dataset: Dataset, writer: u64) -> Result<Self> {
        ensure!(
            dataset.value_size >= STAMP_BYTES,
            "--verify needs room in each value; raise --value-size to {STAMP_BYTES} or more"
        );
        let (history, checked, violations) = Default::default();
        Ok(Self { dataset, writer, history, checked, violations })
    }

    pub fn begin_write(&self, key: u64) -> Write {
        self.history.lock().begin(key)
    }

    pub fn end_write(&self, write: Write, acknowledged: bool) {
        self.history.lock().end(write, acknowledged);
    }

    pub fn acknowledged_keys(&self) -> Vec<u64> {
        self.history.lock().acknowledged_keys()
    }

    pub fn begin_read(&self, key: u64) -> Allowed {
        self.history.lock().allowed(key)
    }

    /// Checks the result of reading a key that must exist.
    pub fn check(&self, key: u64, allowed: &Allowed, found: Option<&[u8]>) -> Result<()> {
        self.checked.fetch_add(1, Relaxed);
        let fault = match found.map(Stamp::of) {
            None if allowed.has_acknowledged_write() => "is missing, after an acknowledged write".into(),
            None => "is missing, or was never loaded with this --keys and --key-size".into(),
            Some(None) => format!("is corrupt, or was not loaded with {STAMP_BYTES} bytes or more"),
            Some(Some(stamp)) if stamp.key != key => {
                format!("holds the value of {}", self.dataset.name_of(stamp.key))
            }
            Some(Some(stamp)) => {
                let sequence = if stamp.writer == self.writer { stamp.sequence } else { BEFORE_THE_RUN };
                if allowed.contains(sequence) {
                    return Ok(());
                }
                "is stale: a newer write was acknowledged before the read began".into()
            }
        };
        Err(self.violation(format!("{} {fault}", self.dataset.name_of(key))))
    }

    /// Checks that a scan found exactly the expected keys, in order. It stops at the first fault.
    pub fn check_scan(
        &self,
        expected: impl IntoIterator<Item = (u64, Allowed)>,
        pairs: &[(Bytes, Bytes)],
    ) -> Result<()> {
        let mut pairs = pairs.iter().peekable();
        for (number, allowed) in expected {
            let found = pairs.next_if(|(key, _)| self.dataset.number_of(key) == Some(number));
            self.check(number, &allowed, found.map(|(_, value)| &**value))?;
        }
        match pairs.next() {
            Some((key, _)) => Err(self.violation(format!("a scan ran on to {}", key.escape_ascii()))),
            None => Ok(()),
        }
    }

    fn violation(&self, message: String) -> anyhow::Error {
        let mut violations = self.violations.lock();
        violations.0 += 1;
        violations.1.get_or_insert_with(|| message.clone());
        anyhow!(message)
    }

    pub fn report(&self) -> Verification {
        let (violations, first_violation) = self.violations.lock().clone();
        Verification { checked: self.checked.load(Relaxed), violations, first_violation }
    }
}
