//! Sends a request to the leader of a key's range, as a client would, for work that spans the cluster.

use std::time::Instant;

use bytes::Bytes;
use flotilla_proto::limits::MAX_REPLY_BYTES;
use flotilla_proto::tikv::kvrpcpb::*;
use flotilla_proto::tikv::metapb::RegionEpoch;
use flotilla_proto::tikv::tikvpb::tikv_client::TikvClient;
use flotilla_proto::{Span, txn_keys};
use flotilla_txn::Space;
use tonic::Status;
use tonic::transport::Channel;

use crate::node::Node;
use crate::peers::{Lane, PATIENCE, is_passing};

pub(super) trait Remote {
    type Reply;

    fn send(
        self,
        client: TikvClient<Channel>,
        context: TxnContext,
    ) -> impl Future<Output = Result<Self::Reply, Status>> + Send;
}

macro_rules! remote {
    ($($method:ident: $request:ident => $reply:ident),+) => {$(
        impl Remote for $request {
            type Reply = $reply;

            async fn send(self, mut client: TikvClient<Channel>, context: TxnContext) -> Result<$reply, Status> {
                let mut reply = client.$method(Self { context: Some(context), ..self }).await?.into_inner();
                reply.region_error.take().map_or(Ok(reply), |error| Err(Status::unavailable(error.message)))
            }
        }
    )+};
}

remote!(
    kv_delete_range: DeleteRangeRequest => DeleteRangeResponse,
    kv_scan_lock: ScanLockRequest => ScanLockResponse,
    kv_check_txn_status: CheckTxnStatusRequest => CheckTxnStatusResponse,
    kv_check_secondary_locks: CheckSecondaryLocksRequest => CheckSecondaryLocksResponse,
    kv_resolve_lock: ResolveLockRequest => ResolveLockResponse,
    kv_pessimistic_rollback: PessimisticRollbackRequest => PessimisticRollbackResponse
);

/// The user's key at a bound, which is empty at the edge of the table.
pub(super) fn key_at(bound: &[u8]) -> Bytes {
    txn_keys::user_key(bound).unwrap_or_default().into()
}

impl Node {
    /// `request` is given the span of the range that holds `bound`, which is also returned.
    pub(super) async fn ask_range<R: Remote>(
        &self,
        space: Space,
        bound: &[u8],
        request: impl Fn(&Span) -> R,
    ) -> Result<(R::Reply, Span), Status> {
        let attempt = || async {
            let found = self.cluster.find_led(|directory| directory.locate(bound)).await;
            let led = found.and_then(|entry| Some((self.cluster.live_leader(&entry)?, entry.descriptor)));
            let (leader, range) = led.ok_or_else(|| Status::unavailable("a range has no leader"))?;
            let context = TxnContext {
                region_id: range.id.0,
                region_epoch: Some(RegionEpoch {
                    conf_ver: range.members_version,
                    version: range.bounds_version,
                }),
                api_version: if space == Space::V2 { ApiVersion::V2 } else { ApiVersion::V1 }.into(),
                ..TxnContext::default()
            };
            let channel = self.peers.channel(leader.node, Lane::AsClient)?;
            let client = TikvClient::new(channel).max_decoding_message_size(MAX_REPLY_BYTES);
            Ok((request(&range.span).send(client, context).await?, range.span.clone()))
        };
        let mut deadline = None;
        loop {
            let status = match attempt().await {
                Err(status) if is_passing(&status) => status,
                outcome => return outcome,
            };
            if Instant::now() >= *deadline.get_or_insert_with(|| Instant::now() + PATIENCE) {
                return Err(status);
            }
            self.cluster.next_change().await;
        }
    }
}
