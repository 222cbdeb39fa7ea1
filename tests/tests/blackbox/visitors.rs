//! Browsers, probes and scrapers, which share the ports with the calls of clients.

use flotilla_proto::admin::SetSettingRequest;
use flotilla_tests::{Cluster, http, wait_until, wire};
use prost::Message;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tonic::body::Body;
use tonic::codegen::Service;
use tonic::codegen::http::{Request, Response};
use tonic::transport::Channel;

/// Over HTTP/2, and with the body left unread.
async fn send(channel: &mut Channel, request: Request<Body>) -> anyhow::Result<Response<Body>> {
    std::future::poll_fn(|task| channel.poll_ready(task)).await?;
    Ok(channel.call(request).await?)
}

#[tokio::test]
async fn what_a_web_page_can_make_a_browser_post_is_no_call() {
    const PATH: &str = "/flotilla.admin.Admin/SetSetting";
    let cluster = Cluster::start(1).await;
    let message = SetSettingRequest { name: "snapshot.rate".into(), value: "7MiB".into() }.encode_to_vec();
    let framed = [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat();
    assert_eq!(http::request(cluster.node(1).address, "POST", PATH, &framed).await.unwrap().0, 415);

    let mut channel = wire::channel(cluster.node(1).address);
    for (content_type, code, is_done) in [("text/plain", 415, false), ("application/grpc", 200, true)] {
        let body = Body::new(axum::body::Body::from(framed.clone()));
        let request = Request::post(PATH).header("content-type", content_type).body(body).unwrap();
        assert_eq!(send(&mut channel, request).await.unwrap().status(), code);
        assert_eq!(cluster.cli("setting list").await.text().contains("7MiB"), is_done);
    }
}

#[tokio::test]
async fn probes_that_pass_for_calls_take_no_place_from_a_client() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let (cluster, mut probes) = (Cluster::with_least_memory(1).await, Vec::new());
    for _ in 0..520 {
        let mut channel = wire::channel(cluster.node(1).address);
        let probe = Request::get("/health").header("content-type", "application/grpc");
        send(&mut channel, probe.body(Body::empty()).unwrap()).await.unwrap();
        probes.push(channel);
    }
    cluster.cli("put key value").await.succeeded();
}

#[tokio::test]
async fn pages_that_are_never_read_cost_their_reader_the_connection() {
    let cluster = Cluster::with_least_memory(1).await;
    let (node, mut unread) = (cluster.node(1), Vec::new());
    let is_cut_off = || node.log().contains("connections hold too much memory");
    for _ in 0..12 {
        let endpoint = Channel::from_shared(format!("http://{}", node.address)).unwrap();
        let mut channel = endpoint.initial_stream_window_size(1).connect().await.unwrap();
        for _ in 0..300 {
            let request = Request::get("/health").body(Body::empty()).unwrap();
            unread.push(send(&mut channel, request).await);
        }
    }
    wait_until("a reader is cut off", async || is_cut_off()).await;
    assert_eq!(node.http_get("/metrics").await.0, 200);
}
