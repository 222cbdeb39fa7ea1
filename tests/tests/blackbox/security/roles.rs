//! What each role may do, and what it may not.

use axum::http::Request;
use bytes::Bytes;
use flotilla_client::{NodeId, RangeId, Table};
use flotilla_proto::admin::LocateRequest;
use flotilla_proto::admin::admin_client::AdminClient;
use flotilla_proto::census::Census;
use flotilla_proto::tikv::etcdserverpb::RangeRequest;
use flotilla_proto::tikv::etcdserverpb::kv_client::KvClient;
use flotilla_proto::tikv::kvrpcpb::*;
use flotilla_proto::tikv::metapb::RegionEpoch;
use flotilla_proto::tikv::pdpb::GetRegionByIdRequest;
use flotilla_proto::tikv::pdpb::pd_client::PdClient;
use flotilla_proto::tikv::tikvpb::tikv_client::TikvClient;
use flotilla_tests::{Cluster, wire};
use flotilla_tls::Role;
use tonic::body::Body;
use tonic::codegen::Service;
use tonic::transport::Channel;
use tonic::{Code, Status};

use super::{cli_as, page};

/// Sends no message, so only a refusal can come back as `PermissionDenied`.
async fn call(channel: &mut Channel, method: &str, path: &str) -> Status {
    let request = Request::builder().method(method).uri(path).header("content-type", "application/grpc");
    std::future::poll_fn(|task| channel.poll_ready(task)).await.unwrap();
    let response = channel.call(request.body(Body::empty()).unwrap()).await.unwrap();
    Status::from_header_map(response.headers()).unwrap_or(Status::ok(""))
}

#[tokio::test]
async fn every_call_is_refused_to_every_role_that_does_not_need_it() {
    let (cluster, census) = (Cluster::with_tls(1).await, Census::of_all_services());
    let needed_by = |path: &str| match path.rsplit_once('/').unwrap() {
        ("/flotilla.peer.Peer", _) => Role::Node,
        ("/flotilla.admin.Admin", "Identify" | "Locate") => Role::Client,
        (service, _) if service.starts_with("/flotilla.") => Role::Admin,
        _ => Role::Client,
    };
    let rank =
        |role| [Role::Monitor, Role::Client, Role::Admin, Role::Node].iter().position(|it| *it == role);
    for call in ["Raft", "SendSnapshot", "System"] {
        assert!(census.paths().any(|path| path == format!("/flotilla.peer.Peer/{call}")));
    }
    for role in Role::ALL {
        let tls = cluster.certs().tls(role);
        for address in [cluster.node(1).address, cluster.node(1).raw_address()] {
            let mut channel = wire::channel_with(address, Some(&tls));
            for (path, method) in census.paths().flat_map(|path| [(path, "POST"), (path, "GET")]) {
                let (status, needed) = (call(&mut channel, method, path).await, needed_by(path));
                let is_refused = status.code() == Code::PermissionDenied;
                assert_eq!(is_refused, rank(role) < rank(needed), "{role}: {method} {path}: {status:?}");
                let cause = format!("needs the {needed} role, and the caller has the {role} certificate");
                assert_eq!(status.message().contains(&cause), is_refused, "{status:?}");
            }
        }
    }
}

#[tokio::test]
async fn a_client_uses_data_and_only_an_admin_moves_it() {
    let mut cluster = Cluster::with_tls(3).await;
    cli_as(&cluster, Role::Client, "put key value").await.succeeded();
    for line in ["status", "range split m", "setting set balance true", "node drain 1", "init"] {
        cli_as(&cluster, Role::Client, line).await.failed_with("needs the admin role");
    }
    cli_as(&cluster, Role::Monitor, "get key").await.failed_with("needs the client role");

    // The new node gets the range as a snapshot, and then serves it.
    let (added, range) = (cluster.add_node().await, cluster.range_of("key").await.id);
    cli_as(&cluster, Role::Admin, &format!("range add-replica {range} {added}")).await.succeeded();
    cluster.admin().transfer_leader(RangeId(range), NodeId(added)).await.unwrap();
    assert_eq!(cli_as(&cluster, Role::Client, "get key").await.text(), "value\n");
}

#[tokio::test]
async fn pages_are_for_monitors_and_health_is_for_anyone() {
    let cluster = Cluster::with_tls(1).await;
    assert_eq!(page(&cluster, None, "/health").await.unwrap().0, 200);
    for path in ["/", "/metrics", "/pd/api/v1/regions"] {
        let (code, text) = page(&cluster, None, path).await.unwrap();
        assert!(code == 403 && text.contains("no client certificate"), "{path}: {code} {text}");
    }
    for path in ["/", "/metrics"] {
        let (code, text) = page(&cluster, Some(&cluster.certs().files(Role::Client)), path).await.unwrap();
        assert!(code == 403 && text.contains("needs the monitor role"), "{path}: {code} {text}");
    }
    for role in [Role::Monitor, Role::Admin] {
        let (code, text) = page(&cluster, Some(&cluster.certs().files(role)), "/metrics").await.unwrap();
        assert!(code == 200 && text.contains("flotilla_tls_refusals_total{cause=\"role\"} 2\n"), "{text}");
    }
}

#[tokio::test]
async fn no_call_that_a_client_may_make_reaches_the_system_table() {
    let mut cluster = Cluster::with_tls(1).await;
    let (tls, system) = (cluster.certs().tls(Role::Client), RangeId::SYSTEM.0);
    let [main, raw] =
        [cluster.node(1).address, cluster.node(1).raw_address()].map(|it| wire::channel_with(it, Some(&tls)));
    let range = cluster.wait_for_range(system, |_| true).await;
    let region_epoch = Some(RegionEpoch { version: range.bounds_version, conf_ver: range.members_version });
    let refused =
        |reply: String| assert!(reply.contains(&format!("range {system} is not in the")), "{reply}");

    for (channel, api_version, key) in
        [(&raw, ApiVersion::V1, "cluster"), (&main, ApiVersion::V2, "r\0\0\0cluster")]
    {
        let (mut store, key) = (TikvClient::new(channel.clone()), Bytes::from(key));
        let context =
            Some(Context { region_id: system, region_epoch, peer: None, api_version: api_version.into() });
        let get = RawGetRequest { context, key: key.clone(), ..Default::default() };
        refused(format!("{:?}", store.raw_get(get).await));
        let put = RawPutRequest { context, key: key.clone(), ..Default::default() };
        refused(format!("{:?}", store.raw_put(put).await));
        let scan = RawScanRequest { context, start_key: key.clone(), limit: 9, ..Default::default() };
        refused(format!("{:?}", store.raw_scan(scan).await));
        let delete = RawDeleteRangeRequest { context, start_key: key, ..Default::default() };
        refused(format!("{:?}", store.raw_delete_range(delete).await));

        let look_up = GetRegionByIdRequest { header: None, region_id: system };
        assert_eq!(
            PdClient::new(channel.clone()).get_region_by_id(look_up).await.unwrap().get_ref().region,
            None
        );
    }

    let mut store = TikvClient::new(main.clone());
    let context = Some(TxnContext { region_id: system, region_epoch, ..Default::default() });
    let scan = ScanRequest { context: context.clone(), limit: 9, version: u64::MAX, ..Default::default() };
    refused(format!("{:?}", store.kv_scan(scan).await));
    refused(format!(
        "{:?}",
        store.kv_delete_range(DeleteRangeRequest { context: context.clone(), ..Default::default() }).await
    ));

    let locate = LocateRequest { table: Table::System.into(), ..Default::default() };
    assert_eq!(
        AdminClient::new(main.clone()).locate(locate).await.unwrap_err().code(),
        Code::InvalidArgument
    );
    let everything = RangeRequest { key: Bytes::from_static(&[0]), range_end: Bytes::from_static(&[0]) };
    let etcd = KvClient::new(main).range(everything).await.unwrap().into_inner();
    assert!(etcd.kvs.iter().all(|pair| pair.key.ends_with(b"/saved_safe_point")), "{etcd:?}");
    let (_, regions) =
        page(&cluster, Some(&cluster.certs().files(Role::Client)), "/pd/api/v1/regions").await.unwrap();
    let regions: serde_json::Value = serde_json::from_str(&regions).unwrap();
    assert!(regions["regions"].as_array().unwrap().iter().all(|region| region["id"] != system));

    // This call names no range, and without bounds takes all that it can reach.
    let destroyed =
        store.unsafe_destroy_range(UnsafeDestroyRangeRequest { context, ..Default::default() }).await;
    assert_eq!(destroyed.unwrap().into_inner(), UnsafeDestroyRangeResponse::default());
    cluster.kill_all().await;
    cluster.restart_all().await;
    // Each reads a record of the system table, and writes it back.
    cluster.set("balance", "true").await;
    cluster.split(&["m"]).await;
}
