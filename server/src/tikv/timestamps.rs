//! The stream on which a client asks for timestamps.

use std::sync::Arc;

use flotilla_proto::tikv::pdpb::{Timestamp, TsoRequest, TsoResponse};
use flotilla_proto::timestamp::LOGICAL_BITS;
use futures::{Stream, StreamExt};
use tonic::{Status, Streaming};

use super::Port;
use super::placement::header;
use crate::node::Node;
use crate::timestamps::{MAX_BATCH, check_count};

/// The Rust client sends a request without waiting for the last reply. Those that have arrived share a batch.
const REQUESTS_AT_ONCE: usize = 256;

impl Port {
    /// A failure ends the stream, since the Rust client overlooks an error in a reply's header.
    pub(super) fn serve_timestamps(
        self,
        node: Arc<Node>,
        requests: Streaming<TsoRequest>,
    ) -> impl Stream<Item = Result<TsoResponse, Status>> {
        let counts = requests.map(move |request| {
            let TsoRequest { header, count } = request?;
            self.cluster(header)?;
            check_count(count)
        });
        let answer = move |counts| {
            let node = node.clone();
            async move {
                let mut replies = Vec::new();
                if let Err(status) = answer(&node, counts, &mut replies).await {
                    replies.push(Err(status));
                }
                futures::stream::iter(replies)
            }
        };
        counts.ready_chunks(REQUESTS_AT_ONCE).then(answer).flatten()
    }
}

async fn answer(
    node: &Node,
    counts: Vec<Result<u32, Status>>,
    replies: &mut Vec<Result<TsoResponse, Status>>,
) -> Result<(), Status> {
    let mut counts = counts.into_iter().peekable();
    while let Some(first) = counts.next().transpose()? {
        let (mut total, mut batch) = (first, vec![first]);
        while let Some(Ok(count)) = counts.next_if(|next| next.as_ref().is_ok_and(|n| total + n <= MAX_BATCH))
        {
            total += count;
            batch.push(count);
        }
        let mut last = node.timestamps(total).await? - u64::from(total);
        for count in batch {
            last += u64::from(count);
            let (physical, logical) = ((last >> LOGICAL_BITS) as i64, (last % (1 << LOGICAL_BITS)) as i64);
            let timestamp = Some(Timestamp { physical, logical });
            replies.push(Ok(TsoResponse { header: header(&node.cluster), count, timestamp }));
        }
    }
    Ok(())
}
