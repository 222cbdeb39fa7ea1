//! What one call holds, and how its handler gets room for a reply.

use std::sync::Arc;

use parking_lot::Mutex;
use tonic::{Request, Status};

use super::connections::{Charge, Connection};
use super::pool::{Holder, Pools, Share};

/// A call's task, headers and first buffer.
pub(super) const OVERHEAD_BYTES: usize = 12 << 10;

pub(crate) struct Call {
    pub(super) holder: Arc<Holder>,
    pub(super) pools: Arc<Pools>,
    /// What covers a single request until it is answered.
    pub(super) request: Mutex<Option<(Share, Charge)>>,
    /// The shares of the replies that are about to be encoded.
    pub(super) leaving: Mutex<Vec<Share>>,
    _overhead: Charge,
}

impl Call {
    pub(super) fn new(connection: Arc<Connection>, pools: Arc<Pools>) -> Arc<Self> {
        Arc::new(Self {
            _overhead: Charge::new(connection.clone(), OVERHEAD_BYTES),
            holder: Arc::new(Holder::new(connection)),
            pools,
            request: Mutex::default(),
            leaving: Mutex::default(),
        })
    }

    pub fn of<T>(request: &Request<T>) -> Result<Arc<Self>, Status> {
        request.extensions().get().cloned().ok_or_else(|| Status::internal("a call has bypassed the intake"))
    }

    pub fn charge(&self, bytes: usize) -> Charge {
        Charge::new(self.holder.connection.clone(), bytes)
    }

    pub fn try_room_for_reply(&self, bytes: usize) -> Option<Share> {
        self.pools.replies.try_take(&self.holder, bytes)
    }

    /// Runs `read` until there is room for its reply. A read can be repeated, so it need hold neither
    /// its result nor `admitted` while the callers catch up.
    pub async fn read_with_room<T, F: Future<Output = T>>(
        &self,
        admitted: impl Send,
        request_bytes: usize,
        size_of: impl Fn(&T) -> usize,
        mut read: impl FnMut() -> F,
    ) -> (T, Share) {
        let (mut admitted, mut share) = (Some(admitted), Share::default());
        loop {
            let reply = read().await;
            let bytes = size_of(&reply);
            if let Some(share) =
                Some(share).filter(|it| it.covers(bytes)).or_else(|| self.try_room_for_reply(bytes))
            {
                return (reply, share);
            }
            if self.holder.connection.is_closed() {
                return (reply, Share::default());
            }
            drop((reply, admitted.take()));
            let _request = self.charge(request_bytes);
            // A little to spare, or a reply that keeps growing would never fit.
            share = self.pools.replies.take(&self.holder, bytes + bytes / 8).await;
        }
    }

    /// Keeps the share until the next message of this call has been written to the socket.
    pub fn keep_until_sent(&self, share: Share) {
        if !share.is_empty() {
            self.leaving.lock().push(share);
        }
    }

    #[cfg(test)]
    pub fn on_a_small_node() -> Arc<Self> {
        use flotilla_engine::MemoryBudget;

        use super::connections::{Connections, Kind};
        let memory = MemoryBudget::of_bytes(MemoryBudget::LEAST_BYTES).unwrap();
        let connection = Connections::new(1, memory.connections()).open(([127, 0, 0, 1], 1).into());
        Self::new(connection, Arc::new(Pools::new(Kind::Client, memory)))
    }
}
