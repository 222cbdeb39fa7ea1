//! Clients that send too much, stall or never listen, against a node with the least memory.

use std::convert::Infallible;
use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use flate2::write::GzEncoder;
use flotilla_proto::tikv::kvrpcpb::{RawGetRequest, RawGetResponse, RawPutRequest};
use flotilla_proto::tikv::pdpb::{GetMembersRequest, TsoRequest};
use flotilla_proto::tikv::tikvpb::BatchCommandsRequest;
use flotilla_proto::tikv::tikvpb::batch_commands_request::Request;
use flotilla_proto::tikv::tikvpb::batch_commands_request::request::Cmd;
use flotilla_tests::{Cluster, require, wait_for, wait_until, wire};
use futures::future::join_all;
use futures::{Stream, StreamExt, stream};
use prost::Message;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tonic::codec::CompressionEncoding;
use tonic::codegen::{Service, http};
use tonic::transport::Channel;
use tonic::{Code, Status};

const MIB: usize = 1 << 20;
const BUDGET: u64 = 256 << 20;

fn prefix(is_compressed: bool, length: usize) -> Bytes {
    [&[is_compressed.into()], &(length as u32).to_be_bytes()[..]].concat().into()
}

/// Sends any bytes, and returns the response with its body unread.
async fn call(
    mut channel: Channel,
    method: &str,
    parts: impl Stream<Item = Bytes> + Send + 'static,
) -> anyhow::Result<http::Response<tonic::body::Body>> {
    let body = tonic::body::Body::new(axum::body::Body::from_stream(parts.map(Ok::<_, Infallible>)));
    let request = http::Request::post(format!("/{method}"))
        .header("content-type", "application/grpc")
        .header("grpc-encoding", if method.starts_with("tikvpb.") { "gzip" } else { "identity" });
    std::future::poll_fn(|task| channel.poll_ready(task)).await?;
    Ok(channel.call(request.body(body)?).await?)
}

/// Promises 60 MiB, sends 40 of them on a connection of its own, and adds itself to `stalled`.
fn stall_halfway(cluster: &Cluster, stalled: &Arc<AtomicUsize>) {
    let stalled = stalled.clone();
    let silence = stream::once(async move {
        stalled.fetch_add(1, Ordering::Relaxed);
        std::future::pending().await
    });
    let sent = stream::iter([prefix(false, 60 * MIB)]).chain(stream::repeat(vec![0; MIB].into()).take(40));
    tokio::spawn(call(
        wire::channel(cluster.node(1).raw_address()),
        "tikvpb.Tikv/RawPut",
        sent.chain(silence),
    ));
}

fn assert_within_budget(cluster: &mut Cluster) {
    let peak = cluster.node_mut(1).process().peak_memory();
    assert!(peak < BUDGET, "the node grew to {} MiB", peak >> 20);
}

#[tokio::test]
async fn many_large_requests_that_stall_leave_memory_bounded_and_small_ones_served() {
    let mut cluster = Cluster::with_least_memory(1).await;
    let (client, stalled) = (cluster.client().await, Arc::default());
    (0..20).for_each(|_| stall_halfway(&cluster, &stalled));
    // Each gets its room when the one before has been cut off.
    wait_until("the requests have stalled", async || {
        client.put("small", "served").await.unwrap();
        stalled.load(Ordering::Relaxed) >= 2
    })
    .await;
    assert_within_budget(&mut cluster);
}

#[tokio::test]
async fn a_client_that_stalls_in_a_request_loses_its_room_to_one_that_waits() {
    let mut cluster = Cluster::with_least_memory(1).await;
    let stalled = Arc::default();
    stall_halfway(&cluster, &stalled);
    wait_until("the request has stalled", async || stalled.load(Ordering::Relaxed) == 1).await;
    cluster.client().await.put("large", vec![1; 4 * MIB]).await.unwrap();
    assert!(cluster.node_mut(1).process().stderr().contains("it stopped halfway through a request"));
}

#[tokio::test]
async fn a_client_that_takes_no_replies_holds_little_and_loses_that_to_one_that_waits() {
    let mut cluster = Cluster::with_least_memory(1).await;
    let (client, node) = (cluster.client().await, cluster.node(1));
    client.put("large", vec![1; 7 * MIB]).await.unwrap();
    let get = RawGetRequest {
        context: wire::context(node, "large").await,
        key: "large".into(),
        ..Default::default()
    };
    let batch = BatchCommandsRequest {
        requests: vec![Request { cmd: Some(Cmd::RawGet(get.clone())) }; 60],
        request_ids: (0..60).collect(),
    };

    // A stream that has taken its reply keeps nothing of it.
    let (mut store, mut idle_streams) = (wire::store(node), Vec::new());
    for _ in 0..40 {
        let one = BatchCommandsRequest { requests: batch.requests[..1].to_vec(), request_ids: vec![1] };
        let mut replies = store.batch_commands(stream::iter([one]).chain(stream::pending())).await.unwrap();
        assert!(replies.get_mut().message().await.unwrap().unwrap().encoded_len() > 7 * MIB);
        idle_streams.push(replies);
    }

    let deaf = wire::channel(node.raw_address());
    let framed = |message: Vec<u8>| stream::iter([prefix(false, message.len()), message.into()]);
    let _unread =
        call(deaf.clone(), "tikvpb.Tikv/BatchCommands", framed(batch.encode_to_vec())).await.unwrap();
    let gets =
        join_all((0..60).map(|_| call(deaf.clone(), "tikvpb.Tikv/RawGet", framed(get.encode_to_vec()))))
            .await;
    assert!(gets.iter().any(Result::is_err), "every reply was sent to a client that takes none");
    assert_eq!(client.get("large").await.unwrap().unwrap().len(), 7 * MIB);
    assert!(cluster.node_mut(1).process().stderr().contains("it does not take its replies"));
    assert_within_budget(&mut cluster);
}

#[tokio::test]
async fn idle_streams_answer_for_the_buffers_that_their_large_requests_have_left() {
    let mut cluster = Cluster::with_least_memory(1).await;
    // One timestamp, and 3 MiB in a field that the node does not know.
    let request = [
        &TsoRequest { count: 1, ..Default::default() }.encode_to_vec()[..],
        &[0x7a, 0x80, 0x80, 0xc0, 1],
        &vec![0; 3 * MIB],
    ];
    let (request, mut answered) = (Bytes::from(request.concat()), Vec::new());
    for _ in 0..20 {
        let parts = stream::iter([prefix(false, request.len()), request.clone()]).chain(stream::pending());
        let Ok(response) = call(wire::channel(cluster.node(1).address), "pdpb.PD/Tso", parts).await else {
            continue;
        };
        let mut replies = axum::body::Body::new(response.into_body()).into_data_stream();
        answered.push((replies.next().await, replies));
    }
    assert!(matches!(answered[0].0, Some(Ok(_))), "{:?}", answered[0].0);
    assert!(cluster.node_mut(1).process().stderr().contains("connections hold too much memory"));
}

#[tokio::test]
async fn large_requests_side_by_side_on_one_connection_are_each_served_or_refused_in_words() {
    let cluster = Cluster::with_least_memory(1).await;
    let (store, context) = (wire::store(cluster.node(1)), wire::context(cluster.node(1), "k").await);
    for (calls, bytes) in [(20, 5 * MIB), (256, 200 << 10)] {
        let put =
            RawPutRequest { context, key: "k".into(), value: vec![1; bytes].into(), ..Default::default() };
        let replies = join_all((0..calls).map(async |_| store.clone().raw_put(put.clone()).await)).await;
        assert!(replies.iter().any(Result::is_ok));
        for refusal in replies.into_iter().filter_map(Result::err) {
            assert!(refusal.message().starts_with("too many "), "{refusal}");
        }
    }
}

#[tokio::test]
async fn clients_that_only_write_faster_than_the_node_are_made_to_wait_and_keep_their_streams() {
    let cluster = Cluster::with_least_memory(1).await;
    let value = Bytes::from(vec![1; MIB]);
    let write = async |_| {
        let client = cluster.client().await;
        futures::future::try_join_all((0..6).map(|_| client.put("k", value.clone()))).await.unwrap();
    };
    join_all((0..24).map(write)).await;
    assert!(!cluster.node(1).log().contains("closing a connection"));
}

#[tokio::test]
async fn a_request_that_would_grow_too_large_is_refused_before_it_is_decoded() {
    let mut cluster = Cluster::with_least_memory(1).await;
    let node = cluster.node(1);
    let mut zeros = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    zeros.write_all(&vec![0; 65 * MIB]).unwrap();
    let (zeros, empty_pairs) = (zeros.finish().unwrap(), [0x12, 0].repeat(4 * MIB));
    for (parts, words) in [
        ([prefix(false, 64 * MIB + 1), Bytes::new()], "too large: over 67108864 bytes"),
        ([prefix(true, zeros.len()), zeros.into()], "too large: over 67108864 bytes"),
        ([prefix(false, empty_pairs.len()), empty_pairs.into()], "over 600000 items"),
        ([prefix(true, 3), "zip".into()], "not valid gzip"),
        ([prefix(false, 0), prefix(false, 0)], "takes one request"),
    ] {
        let parts = stream::iter(parts).chain(stream::pending());
        let response =
            call(wire::channel(node.raw_address()), "tikvpb.Tikv/RawBatchPut", parts).await.unwrap();
        let refusal = Status::from_header_map(response.headers()).unwrap();
        assert!(refusal.message().contains(words), "expected {words:?} in {refusal}");
    }
    let get =
        RawGetRequest { context: wire::context(node, "k").await, key: "k".into(), ..Default::default() };
    let reply = wire::store(node).send_compressed(CompressionEncoding::Gzip).raw_get(get).await.unwrap();
    assert_eq!(reply.into_inner(), RawGetResponse { not_found: true, ..Default::default() });
    assert_within_budget(&mut cluster);
}

#[tokio::test]
async fn connections_past_the_limit_are_refused_in_words_and_peers_still_get_in() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let mut cluster = Cluster::with_least_memory(2).await;
    let mut clients = Vec::new();
    let refusal = loop {
        assert!(clients.len() <= 512, "there is no limit");
        let mut client = wire::placement(cluster.node(1));
        match client.get_members(GetMembersRequest::default()).await {
            Ok(_) => clients.push(client),
            Err(refusal) => break refusal,
        }
    };
    assert_eq!(refusal.code(), Code::ResourceExhausted);
    assert!(refusal.message().contains("too many connections"), "{refusal}");

    cluster.node_mut(2).kill().await;
    cluster.node_mut(2).start().await;
    let admin = cluster.node(2).admin();
    wait_for("the two nodes have elected leaders again", async || {
        require(admin.status().await?, |status| status.ranges > 0 && status.unavailable == 0)
    })
    .await;
    drop(clients);
    cluster.wait_until_healthy().await;
}
