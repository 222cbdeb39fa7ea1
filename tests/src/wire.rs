//! Bare gRPC clients, which neither check, route nor retry anything.

use std::net::SocketAddr;

use anyhow::Context as _;
use bytes::Bytes;
use flotilla_proto::limits::MAX_REPLY_BYTES;
use flotilla_proto::tikv::kvrpcpb::Context;
use flotilla_proto::tikv::pdpb::GetRegionRequest;
use flotilla_proto::tikv::pdpb::pd_client::PdClient;
use flotilla_proto::tikv::tikvpb::tikv_client::TikvClient;
use flotilla_tls::Tls;
use tonic::transport::Channel;

use crate::{Node, PATIENCE, wait_for};

pub fn channel(address: SocketAddr) -> Channel {
    channel_with(address, None)
}

pub fn channel_with(address: SocketAddr, tls: Option<&Tls>) -> Channel {
    flotilla_tls::connect_lazy(
        Channel::from_shared(format!("http://{address}")).unwrap().timeout(PATIENCE),
        tls,
    )
}

pub fn store(node: &Node) -> TikvClient<Channel> {
    TikvClient::new(channel(node.raw_address())).max_decoding_message_size(MAX_REPLY_BYTES)
}

pub fn placement(node: &Node) -> PdClient<Channel> {
    PdClient::new(channel(node.raw_address()))
}

/// The context that addresses a request for `key` to the replica on `node`, leader or not.
pub async fn context(node: &Node, key: &'static str) -> Option<Context> {
    let id = node.admin().identify().await.unwrap().node_id;
    let mut placement = placement(node);
    let found = wait_for("the node holds the key's region", async || {
        let request = GetRegionRequest { header: None, region_key: Bytes::from(key) };
        let region = placement.get_region(request).await?.into_inner().region.context("no region")?;
        let peer = region.peers.iter().find(|peer| peer.store_id == id).context("no peer on the node")?;
        Ok(Context {
            region_id: region.id,
            region_epoch: region.region_epoch,
            peer: Some(*peer),
            api_version: 0,
        })
    });
    Some(found.await)
}
