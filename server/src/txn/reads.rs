//! Reads at a version.

use std::sync::Arc;
use std::time::Duration;

use flotilla_proto::tikv::kvrpcpb::*;
use flotilla_raftstore::Refusal;
use flotilla_txn::{NEWEST, Read, Reader, scanned_span};

use super::Target;
use super::access::Extent;
use super::promises::Reach;
use crate::cluster::ELECTION_HOLD;
use crate::kv::Failure;
use crate::node::Node;

/// Most locks are gone within a Raft round or two, which is sooner than a client could ask about one.
const LOCK_PATIENCE: Duration = Duration::from_millis(50);

impl Node {
    pub async fn txn_get(
        self: &Arc<Self>,
        target: Target,
        request: GetRequest,
    ) -> Result<GetResponse, Failure> {
        let (request, keys) = (&Arc::new(request.clone()), &[request.key]);
        let extent = &Extent::of(self, target, keys.iter())?;
        let attempt = || self.read_at(target, request, request.version, Reach::Keys(keys), extent);
        self.waiting_for_locks(target, None, LOCK_PATIENCE, attempt).await
    }

    pub async fn txn_batch_get(
        self: &Arc<Self>,
        target: Target,
        request: BatchGetRequest,
    ) -> Result<BatchGetResponse, Failure> {
        let (extent, request) = (Extent::of(self, target, request.keys.iter())?, Arc::new(request));
        self.read_at(target, &request, request.version, Reach::Keys(&request.keys), &extent).await
    }

    pub async fn txn_scan(
        self: &Arc<Self>,
        target: Target,
        request: ScanRequest,
    ) -> Result<ScanResponse, Failure> {
        let request = Arc::new(request);
        let ScanRequest { start_key, end_key, reverse, version, .. } = &*request;
        let reach =
            if *reverse { Reach::Between(end_key, start_key) } else { Reach::Between(start_key, end_key) };
        let reply = self.read_at(target, &request, *version, reach, &Extent::default()).await?;
        if !reply.pairs.is_empty() {
            self.load.note(target.range, &scanned_span(&request).start);
        }
        Ok(reply)
    }

    async fn read_at<R: Read<Reply: Send> + Send + Sync + 'static>(
        self: &Arc<Self>,
        target: Target,
        request: &Arc<R>,
        version: u64,
        reach: Reach<'_>,
        extent: &Extent,
    ) -> Result<R::Reply, Failure> {
        // A read of whatever is newest promises nothing about later commits, and needs no past version.
        if version != NEWEST {
            self.check_issued(version).await?;
            self.wait_for_promises(target, reach, version).await?;
        }
        let attempt = || async {
            let permit = self.enter(target, extent).await?;
            if version != NEWEST {
                self.tenure(&permit).await?;
            }
            let (request, range) = (request.clone(), permit.descriptor().clone());
            let read = move |reader: &Reader<'_>| request.read(reader, &range.span);
            self.look(target, &permit, extent, version, read).await
        };
        self.through_election(attempt).await
    }

    pub(super) async fn wait_for_promises(
        &self,
        target: Target,
        reach: Reach<'_>,
        version: u64,
    ) -> Result<(), Failure> {
        let (promises, range) = (&self.transactions.promises, target.range);
        if promises.begin_read(range, reach, version) {
            return Ok(());
        }
        let waited = tokio::time::timeout(ELECTION_HOLD, promises.wait_to_read(range, reach, version)).await;
        waited.map_err(|_| Refusal::NotYet(format!("range {range} has an earlier write to finish")).into())
    }
}
