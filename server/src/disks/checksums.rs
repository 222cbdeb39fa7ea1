//! A replica's side of a comparison. It is told to expect a checksum first, and the log then says when
//! to take it. An entry that nobody expects, as in a replay, costs nothing.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant, UNIX_EPOCH};

use flotilla_engine::{Engine, Horizon};
use flotilla_proto::peer::{ChecksumRequest, ReplicaChecksum};
use flotilla_proto::{Malformed, RangeState};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::timeout;
use tonic::Status;

/// Checksums that are expected or being taken. Each of the latter has a thread.
const AT_ONCE: usize = 32;
/// How long the replica gets to reach the entry.
const APPLY_PATIENCE: Duration = Duration::from_secs(10);
/// The pace is kept, and a caller that has left is noticed, after this many bytes.
const STRETCH_BYTES: u64 = 1 << 20;

pub(crate) struct Checksums {
    engine: Arc<Engine>,
    expected: Mutex<HashMap<u64, Expected>>,
    places: Arc<Semaphore>,
}

struct Expected {
    horizon: Horizon,
    bytes_per_second: u64,
    reply: oneshot::Sender<Result<ReplicaChecksum, Status>>,
    _place: OwnedSemaphorePermit,
}

impl Checksums {
    pub fn new(engine: Arc<Engine>) -> Self {
        Self { engine, expected: Mutex::default(), places: Arc::new(Semaphore::new(AT_ONCE)) }
    }

    /// The entry may be proposed as soon as this returns.
    pub fn expect(
        self: &Arc<Self>,
        request: &ChecksumRequest,
    ) -> Result<impl Future<Output = Result<ReplicaChecksum, Status>> + use<>, Status> {
        let now = UNIX_EPOCH.checked_add(Duration::from_millis(request.now_millis));
        let now = now.ok_or(Malformed("a checksum's time is out of range"))?;
        let horizon = Horizon { now, safe_point: request.safe_point };
        let mut expected = self.expected.lock();
        expected.retain(|_, waiting| !waiting.reply.is_closed());
        let _place = (self.places.clone().try_acquire_owned())
            .map_err(|_| Status::resource_exhausted("it is taking too many checksums already"))?;
        let ((reply, mut answer), id) = (oneshot::channel(), request.id);
        expected.insert(id, Expected { horizon, bytes_per_second: request.bytes_per_second, reply, _place });
        let all = self.clone();
        Ok(async move {
            let answer = match timeout(APPLY_PATIENCE, &mut answer).await {
                Ok(answer) => answer,
                Err(_) => {
                    all.expected.lock().remove(&id);
                    answer.await
                }
            };
            answer.unwrap_or_else(|_| Err(Status::unavailable("its replica is behind")))
        })
    }

    pub fn is_expected(&self, id: u64) -> bool {
        self.expected.lock().contains_key(&id)
    }

    /// For the data writer. It returns as soon as later writes cannot change the outcome.
    pub fn begin(&self, id: u64, state: &RangeState) {
        let Some(expected) = self.expected.lock().remove(&id) else { return };
        let (engine, state, (fixing, fixed)) = (self.engine.clone(), state.clone(), mpsc::channel());
        // If no thread is to be had, dropping the closure ends both waits.
        let _ = std::thread::Builder::new()
            .name("checksum".into())
            .spawn(move || expected.take(&engine, &state, fixing));
        let _ = fixed.recv();
    }
}

impl Expected {
    fn take(self, engine: &Engine, state: &RangeState, fixing: mpsc::Sender<()>) {
        let (began, mut fixing, mut paced) = (Instant::now(), Some(fixing), 0);
        let digest = engine.data.checksum(&state.descriptor.span, self.horizon, |read| {
            drop(fixing.take());
            if read < paced + STRETCH_BYTES {
                return ControlFlow::Continue(());
            }
            paced = read;
            let due = Duration::from_millis((1000 * read).checked_div(self.bytes_per_second).unwrap_or(0));
            while began.elapsed() < due && !self.reply.is_closed() {
                std::thread::sleep(due.saturating_sub(began.elapsed()).min(Duration::from_secs(1)));
            }
            if self.reply.is_closed() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
        let Some(digest) = digest.transpose() else { return };
        let _ = self.reply.send(match digest {
            Ok(digest) => Ok(ReplicaChecksum {
                index: state.applied_index,
                keys: digest.keys,
                bytes: digest.bytes,
                crc32: digest.crc32,
            }),
            Err(error) if error.is_damage() => Err(Status::data_loss(error.to_string())),
            Err(error) => Err(Status::internal(error.to_string())),
        });
    }
}
