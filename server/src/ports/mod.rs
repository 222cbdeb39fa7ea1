//! The node's two ports, and which services each carries.

mod access;
mod gate;
pub(crate) mod intake;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};
use flotilla_proto::admin::admin_server::AdminServer;
use flotilla_proto::limits::MAX_REQUEST_BYTES;
use flotilla_proto::peer::peer_server::PeerServer;
use flotilla_proto::tikv::pdpb::pd_server::PdServer;
use flotilla_proto::tikv::tikvpb::tikv_server::TikvServer;
use flotilla_proto::{CLUSTER_HEADER, Table};
use futures::StreamExt;
use tokio::net::TcpListener;
use tonic::codec::CompressionEncoding::Gzip;
use tonic::service::interceptor::InterceptedService;
use tonic::service::{Interceptor, Routes};
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Status};

use self::gate::Gate;
use self::intake::Intake;
use crate::NodeConfig;
use crate::admin::AdminService;
use crate::host::Host;
use crate::peers::PeerService;
use crate::tikv::Port;

/// Each connection may buffer one, outside every budget.
const MAX_FRAME_BYTES: u32 = 256 << 10;

pub(crate) struct Ports {
    main: TcpListener,
    raw: TcpListener,
}

impl Ports {
    pub async fn bind(config: &NodeConfig) -> Result<Self> {
        let bind = async |address: SocketAddr, port: &str, flag: &str| {
            let remedy = || format!("cannot open the {port} port at {address} (choose another with {flag})");
            TcpListener::bind(address).await.with_context(remedy)
        };
        let main = bind(config.listen, "main", "--listen").await?;
        let raw_address = config.raw_address_beside(main.local_addr()?)?;
        Ok(Self { main, raw: bind(raw_address, "raw", "--raw-listen").await? })
    }

    pub fn main_address(&self) -> Result<SocketAddr> {
        Ok(self.main.local_addr()?)
    }

    pub fn raw_address(&self) -> Result<SocketAddr> {
        Ok(self.raw.local_addr()?)
    }

    pub async fn serve(self, host: Arc<Host>) -> Result<()> {
        let admin = AdminServer::new(AdminService(host.clone())).max_decoding_message_size(MAX_REQUEST_BYTES);
        let main = tikv_routes(&host, Table::Txn)
            .add_service(InterceptedService::new(admin, in_own_cluster(host.clone())))
            .add_service(
                PeerServer::new(PeerService(host.clone())).max_decoding_message_size(MAX_REQUEST_BYTES),
            );
        let main = Routes::from(
            main.into_axum_router().merge(crate::http::routes(host.clone())).fallback(not_served),
        );
        let raw = Routes::from(
            tikv_routes(&host, Table::Raw)
                .into_axum_router()
                .merge(wrong_port_routes(&host))
                .fallback(not_served),
        );
        let intake = Intake::start(host.engine.memory, Gate::new(host.tls.clone(), &host.metrics.registry)?);
        tokio::try_join!(serve(self.main, main, &intake), serve(self.raw, raw, &intake))?;
        Ok(())
    }
}

async fn serve(listener: TcpListener, routes: Routes, intake: &Arc<Intake>) -> Result<()> {
    // A handshake is a task, so that it holds up no other. The intake bounds their number.
    let sockets = TcpIncoming::from(listener)
        .with_nodelay(Some(true))
        .map(|stream| tokio::spawn(intake.clone().accept(stream)))
        .buffer_unordered(usize::MAX)
        .map(|accepted| accepted?);
    Server::builder()
        .accept_http1(true)
        .max_frame_size(MAX_FRAME_BYTES)
        .max_concurrent_streams(intake.calls_per_connection())
        .initial_stream_window_size(intake.stream_window())
        // A node that stalls for a moment finds many calls that have timed out meanwhile.
        .http2_max_pending_accept_reset_streams(Some(intake.calls_per_connection() as usize))
        .initial_connection_window_size(intake.connection_window())
        .http2_keepalive_interval(Some(Duration::from_secs(30)))
        .serve_with_incoming(intake.guard(routes), sockets)
        .await
        .context("a port has stopped serving")
}

/// A caller that means another cluster takes this node for unavailable, and tries its next address.
fn in_own_cluster(host: Arc<Host>) -> impl Interceptor + Clone {
    move |request: Request<()>| match request.metadata().get(CLUSTER_HEADER) {
        Some(meant) if !host.node().is_ok_and(|node| *meant == node.cluster.id.to_string()) => {
            Err(Status::unavailable(format!(
                "the node at {} is not in the cluster that the call is for",
                host.me.address
            )))
        }
        _ => Ok(request),
    }
}

fn tikv_routes(host: &Arc<Host>, table: Table) -> Routes {
    let port = Port { host: host.clone(), table };
    let (_, health) = tonic_health::server::health_reporter();
    port.add_batches(port.add_side_calls(Routes::new(health)))
        .add_service(PdServer::new(port.clone()))
        .add_service(
            TikvServer::new(port).max_decoding_message_size(MAX_REQUEST_BYTES).accept_compressed(Gzip),
        )
}

/// gRPC answers an unknown path with status 200, which a mistyped health probe would take for success.
async fn not_served(method: Method) -> Response {
    match method {
        Method::POST => Status::unimplemented("").into_http(),
        _ => (StatusCode::NOT_FOUND, "not found; the main port serves /, /health and /metrics\n")
            .into_response(),
    }
}

/// Tells someone who has given the raw port to a command, or to `--join`, which port to give instead.
fn wrong_port_routes(host: &Host) -> axum::Router {
    let message =
        format!("{} is a raw port; the node's main port is {}", host.me.raw_address, host.me.address);
    let refuse =
        axum::routing::post(async move || Status::invalid_argument(message).into_http::<axum::body::Body>());
    axum::Router::new()
        .route("/flotilla.admin.Admin/{call}", refuse.clone())
        .route("/flotilla.peer.Peer/{call}", refuse)
}
