//! Carries the requests of transactions to real nodes, with one call for each.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use flotilla_client::{Admin, Options, Table};
use flotilla_coordinator::{Answer, Cluster, Error, Reply, Request, Route};
use flotilla_proto::tikv::errorpb;
use flotilla_proto::tikv::kvrpcpb::{Context, KeyError, TxnContext};
use tokio::time::{sleep, timeout};
use tonic::{Code, Status};

use super::timestamps::Timestamps;
use crate::target::grpc;
use crate::target::routes::{Routes, Stub};

const PAUSE_MS: std::ops::RangeInclusive<u64> = 1..=10;

#[derive(Clone)]
pub struct Connection {
    pub(super) admin: Admin,
    routes: Arc<Routes>,
    timestamps: Timestamps,
    timeout: Duration,
}

/// What every reply comes to.
struct Parts {
    region_error: Option<Box<errorpb::Error>>,
    refusal: Option<Box<KeyError>>,
    reply: Reply,
}

impl Connection {
    pub async fn open(endpoints: &[String], options: Options) -> Result<Self> {
        let (timeout, admin) = (options.timeout, Admin::with_options(endpoints, options)?);
        let routes = Arc::new(Routes::fetch(admin.clone(), Table::Txn).await?);
        Ok(Self { timestamps: Timestamps::start(admin.clone(), timeout / 2), admin, routes, timeout })
    }

    /// Requests are repeated for as long as they are awaited, so every use needs this around it.
    pub async fn in_time<T>(&self, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        timeout(self.timeout, work).await.map_err(|_| no_answer(grpc::timed_out(self.timeout)))?
    }

    async fn refresh(&self) -> Result<(), Error> {
        self.routes.refresh().await.map_err(no_answer)
    }
}

impl Cluster for Connection {
    /// With a key in the range.
    type Link = (Stub, Bytes);

    async fn timestamp(&self) -> Result<u64, Error> {
        self.timestamps.next().await
    }

    async fn locate(&self, key: &Bytes) -> Result<Route<Self::Link>, Error> {
        loop {
            let found = self.routes.find(key, |range| (range.start.clone(), range.end.clone()));
            let route = found.map(|(route, (start, end))| {
                let Context { region_id, region_epoch, peer, .. } = route.context;
                let context = TxnContext { region_id, region_epoch, peer, ..TxnContext::default() };
                Route { link: (route.stub, key.clone()), context, start, end }
            });
            match route.filter(|route| route.holds(key)) {
                Some(route) => return Ok(route),
                None => self.refresh().await?,
            }
        }
    }

    async fn send(&self, (stub, key): Self::Link, request: Request) -> Result<Answer, Error> {
        // A node that hangs leaves time to ask another.
        match timeout(self.timeout / 2, dispatch(stub, request)).await {
            Ok(Ok(Parts { region_error: None, refusal: None, reply })) => return Ok(Answer::Done(reply)),
            Ok(Ok(Parts { region_error: None, refusal: Some(refusal), .. })) => {
                return Ok(Answer::Refused(refusal));
            }
            Ok(Ok(Parts { region_error: Some(error), .. })) => {
                let hint = error.not_leader.and_then(|error| error.leader);
                if hint.is_some_and(|leader| self.routes.follow(&key, leader.store_id)) {
                    // Nodes may name each other during an election.
                    self.pause().await;
                    return Ok(Answer::Again);
                }
            }
            Ok(Err(status)) if matches!(status.code(), Code::InvalidArgument | Code::Unimplemented) => {
                return Err(Error::Unexpected(grpc::explain(&status).to_string()));
            }
            Ok(Err(_)) | Err(_) => {}
        }
        self.refresh().await.map(|()| Answer::Again)
    }

    async fn pause(&self) {
        sleep(Duration::from_millis(fastrand::u64(PAUSE_MS))).await;
    }
}

async fn dispatch(mut stub: Stub, request: Request) -> Result<Parts, Status> {
    macro_rules! by_kind {
        ($($name:ident: $method:ident, $errors:ident;)*) => {
            match request {
                $(Request::$name(request) => {
                    let mut reply = stub.$method(request).await?.into_inner();
                    let refusal = std::mem::take(&mut reply.$errors).into_iter().next().map(Into::into);
                    Ok(Parts { region_error: reply.region_error.take(), refusal, reply: reply.into() })
                })*
            }
        };
    }
    by_kind! {
        Get: kv_get, key_error;
        BatchGet: kv_batch_get, key_error;
        Scan: kv_scan, key_error;
        PessimisticLock: kv_pessimistic_lock, errors;
        Prewrite: kv_prewrite, errors;
        Commit: kv_commit, key_error;
        BatchRollback: kv_batch_rollback, key_error;
        CheckTxnStatus: kv_check_txn_status, key_error;
        CheckSecondaryLocks: kv_check_secondary_locks, key_error;
        ResolveLock: kv_resolve_lock, key_error;
    }
}

fn no_answer(cause: anyhow::Error) -> Error {
    Error::NoAnswer(format!("{cause:#}"))
}
