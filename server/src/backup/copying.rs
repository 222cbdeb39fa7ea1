//! Connects a backup to the leader of the range that it asks for.

use std::future::ready;

use flotilla_backup::{Asker, Conversation, CopyOrder, Pieces};
use flotilla_proto::backup::CopyAsk;
use flotilla_proto::backup::copy_ask::Kind;
use flotilla_proto::peer::RelayedCopyAsk;
use flotilla_proto::{Malformed, RangeId, Span};
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use super::floors::floor_of;
use super::{for_command, leader_of, moved};
use crate::node::Node;
use crate::peers::Lane;

const NOT_OPENED: Malformed = Malformed("a copy does not start with its opening");

pub(crate) async fn copy_range(node: &Node, mut asks: Streaming<CopyAsk>) -> Result<Pieces, Status> {
    let opening = asks.message().await?.ok_or(NOT_OPENED)?;
    let (leader, range) = leader_of(node, &opening.start).await?;
    let asks = until_broken(asks);
    if leader == node.id {
        return open(node, range.id, opening, Asker::Command, asks).await.map_err(for_command);
    }
    let (caller, mut peer) = (Some(node.peers.caller(leader)), node.peers.client(leader, Lane::Snapshots)?);
    let (taken, to_relay) = mpsc::channel(1);
    let relayed = stream::iter([opening]).chain(ReceiverStream::new(to_relay));
    let call =
        peer.copy_range(relayed.map(move |ask| RelayedCopyAsk { caller, range: range.id.0, ask: Some(ask) }));
    let pieces = node.peers.while_up(leader, call).await.map_err(for_command)?;
    let pieces = pieces.into_inner().map_err(for_command).boxed();
    let (receiver, sender) = (node.snapshot_receiver.clone(), node.snapshot_sender.clone());
    // What this node passes on counts towards its rate too, in both directions.
    let pace = move |bytes| {
        let (receiver, sender) = (receiver.clone(), sender.clone());
        async move { ((), ()) = tokio::join!(receiver.pace(bytes), sender.pace(bytes)) }
    };
    Ok(Conversation { asker: Asker::Command, asks, taken, pieces }.start(pace))
}

pub(crate) async fn copy_here(
    node: &Node,
    first: RelayedCopyAsk,
    rest: Streaming<RelayedCopyAsk>,
) -> Result<Pieces, Status> {
    let asks = until_broken(rest).map(|relayed| relayed.ask.unwrap_or_default()).boxed();
    open(node, RangeId(first.range), first.ask.unwrap_or_default(), Asker::Relay, asks).await
}

fn until_broken<T: Send + 'static>(
    messages: impl Stream<Item = Result<T, Status>> + Send + 'static,
) -> BoxStream<'static, T> {
    messages.scan((), |(), message| ready(message.ok())).boxed()
}

async fn open(
    node: &Node,
    range: RangeId,
    opening: CopyAsk,
    asker: Asker,
    asks: BoxStream<'static, CopyAsk>,
) -> Result<Pieces, Status> {
    let CopyAsk { start, end, kind: Some(Kind::OpenAtTimestamp(timestamp)) } = opening else {
        return Err(NOT_OPENED.into());
    };
    let (descriptor, asked) = (node.read_permit(range).await?.descriptor().clone(), Span { start, end });
    if asked.is_empty() || !flotilla_backup::user_keys().covers(&asked) {
        return Err(Malformed("a copy's span is empty, or outside the raw and txn tables").into());
    }
    if !descriptor.span.contains(&asked.start) {
        return Err(moved(&descriptor));
    }
    let (span, applied_index) =
        (asked.intersection(&descriptor.span), floor_of(node, &descriptor, timestamp).await?);
    let order = CopyOrder { node: node.id, range, span, applied_index, timestamp };
    flotilla_backup::serve(node.snapshot_sender.clone(), order, asker, asks)
}
