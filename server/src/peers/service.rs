//! The calls that other nodes make on this one.

use std::pin::Pin;
use std::sync::Arc;

use flotilla_proto::admin::SnapshotList;
use flotilla_proto::peer::peer_server::Peer;
use flotilla_proto::peer::snapshot_part::Part;
use flotilla_proto::peer::system_request::Change;
use flotilla_proto::peer::{
    Caller, ChecksumRequest, Closed, CompactRequest, ConfirmFreezeRequest, DelegateResponse, DrainRequest,
    DrainResponse, DropSnapshotRequest, HoldsDataRequest, HoldsDataResponse, JoinRequest, JoinResponse,
    LeadRequest, LeadResponse, NodeReport, Protocols, RaftBatch, RelayedCopyAsk, RelayedRestoreBatch,
    ReplicaChecksum, SalvageOrder, SnapshotAnswer, SnapshotOffer, SnapshotOrder, SnapshotPart,
    SurveyResponse, SystemRequest, SystemResponse, TimestampsRequest, TimestampsResponse, WaitList,
    WatchRequest,
};
use flotilla_proto::{Malformed, NodeId, RangeId};
use flotilla_raftstore::Envelope;
use flotilla_snapshot::{Offer, Order, SnapshotId};
use futures::Stream;
use tonic::{Request, Response, Status, Streaming};

use super::{gossip, leader, transfers};
use crate::host::Host;
use crate::node::Node;
use crate::{admin, backup, placement, system, timestamps};

type Answer<T> = Result<Response<T>, Status>;
type Answers<T> = Pin<Box<dyn Stream<Item = Result<T, Status>> + Send>>;

pub(crate) struct PeerService(pub Arc<Host>);

impl PeerService {
    fn admit(&self, caller: Option<Caller>) -> Result<(&Arc<Node>, NodeId), Status> {
        // A node that has just joined is listed a moment before it serves.
        let node = self.0.node().map_err(|status| Status::unavailable(status.message()))?;
        Ok((node, node.peers.admit(caller)?))
    }
}

#[tonic::async_trait]
impl Peer for PeerService {
    type WatchStream = Answers<NodeReport>;
    type SendSnapshotStream = Answers<SnapshotAnswer>;
    type ChecksumStream = Answers<ReplicaChecksum>;
    type CopyRangeStream = backup::Pieces;

    async fn raft(&self, request: Request<Streaming<RaftBatch>>) -> Answer<Closed> {
        let mut batches = request.into_inner();
        while let Some(RaftBatch { caller, messages }) = batches.message().await? {
            let (node, from) = self.admit(caller)?;
            let checked = messages.into_iter().map(|message| Envelope::from_wire(message, from, node.id));
            let batch = checked
                .collect::<Result<_, _>>()
                .inspect_err(|error| tracing::warn!(from = from.0, "{error}"))?;
            node.store.deliver(batch).await;
        }
        Ok(Response::new(Closed {}))
    }

    async fn watch(&self, request: Request<WatchRequest>) -> Answer<Self::WatchStream> {
        let WatchRequest { caller, address, version } = request.into_inner();
        if let (Ok(node), Some(caller), Some(version)) = (self.0.node(), &caller, version) {
            node.cluster.note_version(caller, version);
        }
        let (node, from) = self.admit(caller)?;
        if !flotilla_placement::is_address(&address) {
            return Err(Malformed("a node's address is not host:port").into());
        }
        node.cluster.note_address(from, address);
        Ok(Response::new(Box::pin(gossip::reports(node.clone()))))
    }

    async fn join(&self, request: Request<JoinRequest>) -> Answer<JoinResponse> {
        let JoinRequest { node, version } = request.into_inner();
        let protocols = version.and_then(|version| version.protocols);
        Protocols::check(protocols)?;
        self.0.node()?.cluster.check_newcomer(protocols)?;
        let joiner = node.ok_or(Malformed("a join names no node"))?;
        let reply = system::call(self.0.node()?, Some(Change::Register(joiner))).await?;
        Ok(Response::new(JoinResponse { cluster: reply.cluster }))
    }

    async fn system(&self, request: Request<SystemRequest>) -> Answer<SystemResponse> {
        let SystemRequest { caller, change } = request.into_inner();
        system::execute(self.admit(caller)?.0.clone(), change).await.map(Response::new)
    }

    async fn timestamps(&self, request: Request<TimestampsRequest>) -> Answer<TimestampsResponse> {
        let TimestampsRequest { caller, count } = request.into_inner();
        let last = timestamps::issue_here(self.admit(caller)?.0, count).await?;
        Ok(Response::new(TimestampsResponse { last }))
    }

    async fn lead(&self, request: Request<LeadRequest>) -> Answer<LeadResponse> {
        let LeadRequest { caller, range, action } = request.into_inner();
        let (descriptor, applied_index) = leader::lead(self.admit(caller)?.0, RangeId(range), action).await?;
        Ok(Response::new(LeadResponse { descriptor: Some(descriptor.to_wire()), applied_index }))
    }

    async fn probe_snapshot(&self, request: Request<SnapshotOffer>) -> Answer<SnapshotAnswer> {
        let (node, _) = self.admit(request.get_ref().caller)?;
        node.snapshot_receiver.probe(Offer::from_wire(request.get_ref())?).await.map(Response::new)
    }

    async fn send_snapshot(
        &self,
        request: Request<Streaming<SnapshotPart>>,
    ) -> Answer<Self::SendSnapshotStream> {
        let mut parts = request.into_inner();
        let Some(SnapshotPart { part: Some(Part::Offer(offer)) }) = parts.message().await? else {
            return Err(Malformed("a snapshot does not start with an offer").into());
        };
        let (node, from) = self.admit(offer.caller)?;
        Ok(Response::new(Box::pin(node.snapshot_receiver.clone().receive(
            from,
            Offer::from_wire(&offer)?,
            parts,
        ))))
    }

    async fn drop_snapshot(&self, request: Request<DropSnapshotRequest>) -> Answer<Closed> {
        let DropSnapshotRequest { caller, range, snapshot } = request.into_inner();
        self.admit(caller)?.0.snapshot_receiver.forget(RangeId(range), SnapshotId(snapshot)).await;
        Ok(Response::new(Closed {}))
    }

    async fn delegate_snapshot(&self, request: Request<SnapshotOrder>) -> Answer<DelegateResponse> {
        let (node, _) = self.admit(request.get_ref().offer.as_ref().and_then(|offer| offer.caller))?;
        let ending =
            transfers::send_here(&Order::from_wire(request.get_ref())?, &node.snapshot_sender, &node.peers)
                .await?;
        Ok(Response::new(DelegateResponse { ending: ending.into() }))
    }

    async fn list_snapshots(&self, request: Request<Caller>) -> Answer<SnapshotList> {
        Ok(Response::new(SnapshotList {
            snapshots: self.admit(Some(request.into_inner()))?.0.snapshot_sender.list(),
        }))
    }

    async fn confirm_freeze(&self, request: Request<ConfirmFreezeRequest>) -> Answer<LeadResponse> {
        let ConfirmFreezeRequest { caller, range } = request.into_inner();
        let frozen = placement::confirm_freeze(self.admit(caller)?.0, range.unwrap_or_default()).await?;
        Ok(Response::new(LeadResponse { descriptor: Some(frozen.to_wire()), applied_index: 0 }))
    }

    async fn drain(&self, request: Request<DrainRequest>) -> Answer<DrainResponse> {
        let DrainRequest { caller, draining } = request.into_inner();
        Ok(Response::new(admin::set_draining_here(self.admit(caller)?.0, draining).await))
    }

    async fn checksum(&self, request: Request<ChecksumRequest>) -> Answer<Self::ChecksumStream> {
        let answer = self.admit(request.get_ref().caller)?.0.checksums.expect(request.get_ref())?;
        Ok(Response::new(Box::pin(futures::stream::once(answer))))
    }

    async fn verify_files(&self, request: Request<Caller>) -> Answer<Closed> {
        self.admit(Some(request.into_inner()))?.0.verify_files().await.map(|()| Response::new(Closed {}))
    }

    async fn survey(&self, request: Request<Caller>) -> Answer<SurveyResponse> {
        Ok(Response::new(SurveyResponse {
            replicas: self.admit(Some(request.into_inner()))?.0.survey().await?,
        }))
    }

    async fn salvage(&self, request: Request<SalvageOrder>) -> Answer<Closed> {
        let (node, _) = self.admit(request.get_ref().caller)?;
        node.salvage(request.into_inner()).await.map(|()| Response::new(Closed {}))
    }

    async fn list_waits(&self, request: Request<Caller>) -> Answer<WaitList> {
        let (node, _) = self.admit(Some(request.into_inner()))?;
        Ok(Response::new(WaitList { waits: node.transactions.waits() }))
    }

    async fn copy_range(&self, request: Request<Streaming<RelayedCopyAsk>>) -> Answer<backup::Pieces> {
        let mut asks = request.into_inner();
        let first = asks.message().await?.ok_or_else(|| Status::unavailable("the backup has ended"))?;
        backup::copy_here(self.admit(first.caller)?.0, first, asks).await.map(Response::new)
    }

    async fn holds_data(&self, request: Request<HoldsDataRequest>) -> Answer<HoldsDataResponse> {
        let (node, _) = self.admit(request.get_ref().caller)?;
        backup::holds_data(node, request.into_inner()).await.map(Response::new)
    }

    async fn restore_batch(&self, request: Request<RelayedRestoreBatch>) -> Answer<Closed> {
        let (node, _) = self.admit(request.get_ref().caller)?;
        backup::write_here(node, request.into_inner()).await.map(|()| Response::new(Closed {}))
    }

    async fn reread_record(&self, request: Request<Caller>) -> Answer<Closed> {
        system::call(self.admit(Some(request.into_inner()))?.0, None).await.map(|_| Response::new(Closed {}))
    }

    async fn compact(&self, request: Request<CompactRequest>) -> Answer<Closed> {
        let CompactRequest { caller, range, after_index } = request.into_inner();
        self.admit(caller)?.0.compact(RangeId(range), after_index).await?;
        Ok(Response::new(Closed {}))
    }
}
