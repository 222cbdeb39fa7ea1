//! Finds the range of a key, asking the cluster as seldom as it can.
//!
//! # Invariants
//! 1. A route leaves the cache only for another. However badly it does, it stays usable while no
//!    lookup can be answered.
//! 2. At most one lookup is under way for each cached route, and for each gap between routes.
//! 3. A lookup is a task of its own, so that no caller's cancellation or deadline fails the others.

mod cache;
mod route;

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use flotilla_proto::admin::LocateRequest;
use flotilla_proto::{NodeId, RangeId, Table};
use parking_lot::{Mutex, RwLock};
use tokio::sync::watch;

use self::cache::Cache;
pub(crate) use self::route::{Position, Replica, Route};
use crate::admin::Failure;
use crate::{Admin, Error};

type Answer = Result<Arc<Route>, Failure>;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Subject {
    Cached(RangeId),
    /// The bounds inside a gap are unknown, so any two misses in it may be for one range.
    GapAfter(Option<RangeId>),
}

/// A question to the cluster. It goes on whether or not anyone waits.
#[derive(Clone)]
pub(crate) struct Lookup(watch::Receiver<Option<Answer>>);

impl Lookup {
    pub async fn answer(mut self) -> Answer {
        let answer = self.0.wait_for(Option::is_some).await.ok().and_then(|answer| answer.clone());
        answer.unwrap_or_else(|| {
            Err(Failure::Passing("the runtime that was locating the key has stopped".into()))
        })
    }

    fn is_under_way(&self) -> bool {
        self.0.has_changed().is_ok() && self.0.borrow().is_none()
    }
}

pub(crate) struct Routes {
    admin: Admin,
    cache: Arc<RwLock<Cache>>,
    /// Locked after `cache`. A lookup ends under the cache's write lock, so a caller sees either
    /// the lookup or its route.
    lookups: Mutex<HashMap<Subject, Lookup>>,
}

impl Routes {
    pub fn new(admin: Admin) -> Self {
        Self { admin, cache: Arc::default(), lookups: Mutex::default() }
    }

    pub fn cached(&self, position: Position<'_>) -> Option<Arc<Route>> {
        self.cache.read().find(position).cloned()
    }

    pub async fn find(&self, position: Position<'_>) -> Answer {
        loop {
            let lookup = {
                let cache = self.cache.read();
                match cache.last_starting_by(position) {
                    Some(route) if route.contains(position) => return Ok(route.clone()),
                    before => self.join_lookup(Subject::GapAfter(before.map(|route| route.id)), position),
                }
            };
            let route = lookup.answer().await?;
            if route.contains(position) {
                return Ok(route);
            }
        }
    }

    /// Has the cluster asked about a route that failed at `position`, unless it is already replaced.
    pub fn refresh(&self, failed: &Arc<Route>, position: Position<'_>) -> Option<Lookup> {
        let cache = self.cache.read();
        let is_current = cache.find(position).is_some_and(|route| Arc::ptr_eq(route, failed));
        is_current.then(|| self.join_lookup(Subject::Cached(failed.id), position))
    }

    /// Turns every route away from a node, so that its ranges need not each find out that it is gone.
    pub fn avoid(&self, node: NodeId) {
        for route in self.cache.read().routes() {
            route.pass_over(node);
        }
    }

    fn join_lookup(&self, subject: Subject, position: Position<'_>) -> Lookup {
        let mut lookups = self.lookups.lock();
        if let Some(lookup) = lookups.get(&subject).filter(|lookup| lookup.is_under_way()) {
            return lookup.clone();
        }
        lookups.retain(|_, lookup| lookup.is_under_way());
        let lookup = self.start_lookup(position);
        lookups.insert(subject, lookup.clone());
        lookup
    }

    fn start_lookup(&self, position: Position<'_>) -> Lookup {
        let (Position::At(key) | Position::Below(key)) = position;
        let below = matches!(position, Position::Below(_));
        let request = LocateRequest { table: Table::Raw.into(), key: Bytes::copy_from_slice(key), below };
        let (admin, cache) = (self.admin.clone(), self.cache.clone());
        let (publish, lookup) = watch::channel(None);
        tokio::spawn(async move {
            let answer = locate(&admin, &request).await;
            let mut cache = cache.write();
            if let Ok(route) = &answer {
                cache.insert(route.clone());
            }
            publish.send_replace(Some(answer));
        });
        Lookup(lookup)
    }
}

async fn locate(admin: &Admin, request: &LocateRequest) -> Answer {
    let route = Route::from_location(&admin.locate(request).await?).map_err(Failure::Final)?;
    let position = if request.below { Position::Below(&request.key) } else { Position::At(&request.key) };
    if !route.contains(position) {
        return Err(Failure::Final(Error::malformed("a located range does not hold the key")));
    }
    Ok(Arc::new(route))
}
