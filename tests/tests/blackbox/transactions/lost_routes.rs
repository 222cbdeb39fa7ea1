//! `tikv-client` 0.4.0 leaves out keys that it cannot route, and reports success. These tests hold the
//! manual's warning to the facts, and fail once a version of the crate has mended it.

use std::future::ready;
use std::net::SocketAddr;

use flotilla_proto::tikv::pdpb::pd_client::PdClient;
use flotilla_proto::tikv::pdpb::pd_server::{Pd, PdServer};
use flotilla_proto::tikv::pdpb::*;
use flotilla_tests::wait_for;
use futures::StreamExt;
use tikv_client::RawClient;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Server};
use tonic::{Request, Response, Status, Streaming};

use super::*;

type Answer<T> = Result<Response<T>, Status>;

/// Passes PD's calls on to a node, but knows no route to the keys from `m` up.
struct Forgetful {
    address: SocketAddr,
    node: PdClient<Channel>,
}

macro_rules! forgetful_pd {
    ($($passed_on:ident: $request:ident => $reply:ident),+) => {
        #[tonic::async_trait]
        impl Pd for Forgetful {
            type TsoStream = Streaming<TsoResponse>;

            async fn get_members(&self, request: Request<GetMembersRequest>) -> Answer<GetMembersResponse> {
                let reply = self.node.clone().get_members(request.into_inner()).await?.into_inner();
                let me = Member { client_urls: vec![format!("http://{}", self.address)], ..Member::default() };
                Ok(Response::new(GetMembersResponse { members: vec![me.clone()], leader: Some(me), ..reply }))
            }

            async fn get_region(&self, request: Request<GetRegionRequest>) -> Answer<GetRegionResponse> {
                if request.get_ref().region_key >= "m" {
                    return Err(Status::unavailable("no route"));
                }
                self.node.clone().get_region(request.into_inner()).await
            }

            async fn tso(&self, request: Request<Streaming<TsoRequest>>) -> Answer<Self::TsoStream> {
                self.node.clone().tso(request.into_inner().filter_map(|request| ready(request.ok()))).await
            }

            $(async fn $passed_on(&self, request: Request<$request>) -> Answer<$reply> {
                self.node.clone().$passed_on(request.into_inner()).await
            })+
        }
    };
}

forgetful_pd!(
    get_store: GetStoreRequest => GetStoreResponse,
    get_all_stores: GetAllStoresRequest => GetAllStoresResponse,
    get_prev_region: GetRegionRequest => GetRegionResponse,
    get_region_by_id: GetRegionByIdRequest => GetRegionResponse,
    scan_regions: ScanRegionsRequest => ScanRegionsResponse,
    get_gc_safe_point: GetGcSafePointRequest => GetGcSafePointResponse,
    update_gc_safe_point: UpdateGcSafePointRequest => UpdateGcSafePointResponse,
    get_cluster_info: GetClusterInfoRequest => GetClusterInfoResponse
);

/// Returns the endpoints for a client. The stand-in ends with the test's runtime.
async fn forgetful_before(node: SocketAddr) -> Vec<String> {
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = incoming.local_addr().unwrap();
    let node = PdClient::connect(format!("http://{node}")).await.unwrap();
    tokio::spawn(Server::builder().serve_with_incoming(PdServer::new(Forgetful { address, node }), incoming));
    vec![address.to_string()]
}

#[tokio::test]
async fn the_stock_client_commits_half_a_transaction_if_it_cannot_route_the_other() {
    let cluster = Cluster::start(1).await;
    split(&cluster, &["m"]).await;
    let (endpoints, config) = (forgetful_before(cluster.node(1).address).await, Config::default());
    let misled = TransactionClient::new_with_config(endpoints, config.with_timeout(PATIENCE)).await.unwrap();
    put(&misled, &[("n", "primary"), ("a", "secondary")]).await;

    // A reader who met the secondary's lock could roll it back, so this asks the bare node.
    let client = connect(&cluster).await;
    wait_for("the secondary key alone is committed", async || {
        let found = bare::send(&cluster, "a", bare::get("a", bare::now(&client).await)).await;
        flotilla_tests::require(found.value, |value| value == "secondary")
    })
    .await;
    assert_eq!(contents(&client).await, ["a=secondary"]);
}

#[tokio::test]
async fn the_stock_client_reports_a_raw_batch_as_written_if_it_cannot_route_a_part() {
    let cluster = Cluster::start(1).await;
    cluster.split(&["m"]).await;
    let (endpoints, config) = (forgetful_before(cluster.node(1).raw_address()).await, Config::default());
    let misled = RawClient::new_with_config(endpoints, config.with_timeout(PATIENCE)).await.unwrap();
    misled.batch_put(["a", "n"].map(|key| (key.to_owned(), "value"))).await.unwrap();
    assert!(misled.put("n".to_owned(), "value").await.is_err());
    assert_eq!(cluster.client().await.scan("", "", 9).await.unwrap(), [("a".into(), "value".into())]);
}
