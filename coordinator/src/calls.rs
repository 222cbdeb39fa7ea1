//! The requests that are used, and how one reaches the range of its keys.

use bytes::Bytes;
use flotilla_proto::tikv::kvrpcpb::*;

use crate::{Answer, Cluster, Error};

pub(crate) trait Call {
    type Reply;

    fn addressed(self, route: &TxnContext) -> Request;
    fn reply(reply: Reply) -> Option<Self::Reply>;
}

macro_rules! calls {
    ($($name:ident: $request:ident -> $reply:ident,)*) => {
        #[derive(Clone, Debug)]
        pub enum Request {
            $($name($request),)*
        }

        #[derive(Clone, Debug)]
        pub enum Reply {
            $($name(Box<$reply>),)*
        }

        $(impl Call for $request {
            type Reply = $reply;

            fn addressed(mut self, route: &TxnContext) -> Request {
                let resolved_locks = self.context.unwrap_or_default().resolved_locks;
                self.context = Some(TxnContext { resolved_locks, ..route.clone() });
                Request::$name(self)
            }

            fn reply(reply: Reply) -> Option<$reply> {
                if let Reply::$name(reply) = reply { Some(*reply) } else { None }
            }
        }

        impl From<$reply> for Reply {
            fn from(reply: $reply) -> Self {
                Self::$name(reply.into())
            }
        })*
    };
}

calls! {
    Get: GetRequest -> GetResponse,
    BatchGet: BatchGetRequest -> BatchGetResponse,
    Scan: ScanRequest -> ScanResponse,
    PessimisticLock: PessimisticLockRequest -> PessimisticLockResponse,
    Prewrite: PrewriteRequest -> PrewriteResponse,
    Commit: CommitRequest -> CommitResponse,
    BatchRollback: BatchRollbackRequest -> BatchRollbackResponse,
    CheckTxnStatus: CheckTxnStatusRequest -> CheckTxnStatusResponse,
    CheckSecondaryLocks: CheckSecondaryLocksRequest -> CheckSecondaryLocksResponse,
    ResolveLock: ResolveLockRequest -> ResolveLockResponse,
}

pub(crate) type Outcome<T> = Result<T, Box<KeyError>>;

pub(crate) struct Served<T> {
    pub outcome: Outcome<T>,
    /// The keys that lie in other ranges.
    pub rest: Vec<Bytes>,
    pub range_end: Bytes,
}

/// Makes a request of the first key and the others in its range, and repeats that until it is answered.
pub(crate) async fn call_first_range<C: Call>(
    cluster: &impl Cluster,
    keys: &[Bytes],
    request: impl Fn(Vec<Bytes>) -> C,
) -> Result<Served<C::Reply>, Error> {
    loop {
        let route = cluster.locate(&keys[0]).await?;
        let (inside, rest) = keys.iter().cloned().partition(|key| route.holds(key));
        let request = request(inside).addressed(&route.context);
        let outcome = match cluster.send(route.link, request).await? {
            Answer::Again => continue,
            Answer::Refused(error) => Err(error),
            Answer::Done(reply) => {
                Ok(C::reply(reply).ok_or_else(|| Error::Unexpected("a reply of another kind".into()))?)
            }
        };
        return Ok(Served { outcome, rest, range_end: route.end });
    }
}

pub(crate) async fn call<C: Call + Clone>(
    cluster: &impl Cluster,
    key: &Bytes,
    request: C,
) -> Result<Outcome<C::Reply>, Error> {
    Ok(call_first_range(cluster, std::slice::from_ref(key), |_| request.clone()).await?.outcome)
}

/// For a request that cannot be refused.
pub(crate) async fn call_every_range<C: Call>(
    cluster: &impl Cluster,
    mut keys: Vec<Bytes>,
    request: impl Fn(Vec<Bytes>) -> C,
) -> Result<(), Error> {
    while !keys.is_empty() {
        let served = call_first_range(cluster, &keys, &request).await?;
        served.outcome?;
        keys = served.rest;
    }
    Ok(())
}

/// For a request that only a lock can stop.
pub(crate) fn lock_in(mut refusal: Box<KeyError>) -> Result<LockInfo, Error> {
    refusal.locked.take().ok_or_else(|| refusal.into())
}
