//! Single requests over `BatchCommands`, as TiKV's Go client sends them, for what a client would not do by itself.

use anyhow::{Context, ensure};
use bytes::Bytes;
use flotilla_proto::memcomparable;
use flotilla_proto::tikv::kvrpcpb::*;
use flotilla_proto::tikv::pdpb::GetRegionRequest;
use flotilla_proto::tikv::pdpb::pd_client::PdClient;
use flotilla_proto::tikv::tikvpb::BatchCommandsRequest;
use flotilla_proto::tikv::tikvpb::batch_commands_request::Request;
use flotilla_proto::tikv::tikvpb::batch_commands_request::request::Cmd as Ask;
use flotilla_proto::tikv::tikvpb::batch_commands_response::response::Cmd as Answer;
use flotilla_proto::tikv::tikvpb::tikv_client::TikvClient;
use flotilla_tests::{Cluster, wait_for, wire};
use tikv_client::{TimestampExt, TransactionClient};

pub trait Bare: Clone {
    type Reply;

    fn ask(self, context: TxnContext) -> Ask;
    fn reply(answer: Answer) -> anyhow::Result<Self::Reply>;
}

macro_rules! bare {
    ($($name:ident: $request:ident => $reply:ident),+) => {$(
        impl Bare for $request {
            type Reply = $reply;

            fn ask(self, context: TxnContext) -> Ask {
                Ask::$name(Self { context: Some(context), ..self })
            }

            fn reply(answer: Answer) -> anyhow::Result<$reply> {
                let Answer::$name(reply) = answer else { panic!("another command's reply: {answer:?}") };
                ensure!(reply.region_error.is_none(), "{:?}", reply.region_error);
                Ok(reply)
            }
        }
    )+};
}

bare!(Get: GetRequest => GetResponse, Prewrite: PrewriteRequest => PrewriteResponse,
    Commit: CommitRequest => CommitResponse, ScanLock: ScanLockRequest => ScanLockResponse,
    PessimisticLock: PessimisticLockRequest => PessimisticLockResponse, BatchRollback: BatchRollbackRequest => BatchRollbackResponse,
    ResolveLock: ResolveLockRequest => ResolveLockResponse, DeleteRange: DeleteRangeRequest => DeleteRangeResponse);

/// Makes one attempt, at the leader that the given node names for the key.
pub async fn try_send<R: Bare>(
    cluster: &Cluster,
    via: u64,
    key: &str,
    request: R,
) -> anyhow::Result<R::Reply> {
    let look_up = GetRegionRequest { header: None, region_key: memcomparable::encode(key.as_bytes()).into() };
    let found =
        PdClient::new(wire::channel(cluster.node(via).address)).get_region(look_up).await?.into_inner();
    let (region, leader) = found.region.zip(found.leader).context("no leader")?;
    let context = TxnContext {
        region_id: region.id,
        region_epoch: region.region_epoch,
        peer: Some(leader),
        ..TxnContext::default()
    };
    let batch = BatchCommandsRequest {
        requests: vec![Request { cmd: Some(request.ask(context)) }],
        request_ids: vec![1],
    };
    let mut store = TikvClient::new(wire::channel(cluster.node(leader.store_id).address));
    let answers = store.batch_commands(futures::stream::iter([batch])).await?.into_inner().message().await?;
    R::reply(answers.and_then(|mut answers| answers.responses.pop()?.cmd).context("no answer")?)
}

/// Node 1 must be up.
pub async fn send<R: Bare>(cluster: &Cluster, key: &str, request: R) -> R::Reply {
    wait_for("the request is answered", async || try_send(cluster, 1, key, request.clone()).await).await
}

pub async fn now(client: &TransactionClient) -> u64 {
    wait_for("a timestamp is issued", async || Ok(client.current_timestamp().await?.version())).await
}

pub fn get(key: &'static str, version: u64) -> GetRequest {
    GetRequest { key: key.into(), version, context: None }
}

/// Sets the keys to `new`, with locks that have expired by the time that anybody meets them.
pub fn prewrite(keys: &[impl AsRef<str>], primary: &'static str, start_version: u64) -> PrewriteRequest {
    let put =
        |key: &str| Mutation { key: Bytes::from(key.to_owned()), value: "new".into(), ..Mutation::default() };
    let mutations = keys.iter().map(|key| put(key.as_ref())).collect();
    PrewriteRequest {
        mutations,
        primary_lock: primary.into(),
        start_version,
        lock_ttl: 1,
        ..Default::default()
    }
}

pub fn commit(key: &'static str, start_version: u64, commit_version: u64) -> CommitRequest {
    CommitRequest { keys: vec![key.into()], start_version, commit_version, context: None }
}
