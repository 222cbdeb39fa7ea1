//! One client's way to the cluster. It keeps routes until they are refused, and can reach every node.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use flotilla_coordinator::{Answer, Cluster, Error, Request};
use flotilla_proto::{Descriptor, NodeId, txn_keys};

use crate::seeded::Context;
use crate::seeded::clients::look_up_range;
use crate::seeded::kv::Route;

/// The node goes on with a request that its client has given up.
const TIMEOUT: Duration = Duration::from_millis(400);
/// Longer than any lock lives.
const LONGEST_DELAY_MS: u64 = 3000;

pub(super) struct Link {
    pub cx: Context,
    /// The client dies as it sends the request after these.
    pub requests_left: Cell<u64>,
    /// For each request, of each of: a stall of the client, a lost reply, and a copy that arrives late.
    mishap_chance: f64,
    routes: RefCell<Vec<(NodeId, Arc<Descriptor>)>>,
}

impl Link {
    pub fn new(cx: Context, mishap_chance: f64) -> Self {
        Self { cx, requests_left: u64::MAX.into(), mishap_chance, routes: RefCell::default() }
    }

    /// Sets a limit that no commit timestamp can meet. An async commit is then at its most delicate, as its
    /// ranges disagree on how it ends, so a client that is prone to mishaps often dies of it.
    fn invite_a_decline(&self, request: &mut Request) {
        if let Request::Prewrite(prewrite) = request
            && self.cx.chance(0.2)
        {
            prewrite.max_commit_ts = prewrite.start_version;
            if prewrite.use_async_commit && self.mishap_chance > 0.0 && self.cx.chance(0.5) {
                self.requests_left.set(self.cx.draw(1..=2));
            }
        }
    }

    fn deliver(&self, node: NodeId, route: Route, request: Request, delay_ms: u64) -> crate::Answer<Answer> {
        let (reply, answer) = crate::Answer::expect();
        self.cx.spawn_on(node, |cx| async move {
            cx.sleep_ms(0..=delay_ms).await;
            reply(cx.serve_transaction(route, request).await);
        });
        answer
    }
}

impl Cluster for Link {
    type Link = (NodeId, Route);

    async fn timestamp(&self) -> Result<u64, Error> {
        Ok(self.cx.fetch_timestamp().await)
    }

    async fn locate(&self, key: &Bytes) -> Result<flotilla_coordinator::Route<Self::Link>, Error> {
        let bound = txn_keys::bound(key);
        loop {
            if let Some((node, range)) =
                self.routes.borrow().iter().find(|(_, range)| range.span.contains(&bound))
            {
                let [start, end] = [&range.span.start, &range.span.end]
                    .map(|bound| txn_keys::user_key(bound).unwrap_or_default().into());
                let link = (*node, Route::to(range));
                return Ok(flotilla_coordinator::Route { link, context: Default::default(), start, end });
            }
            match look_up_range(&self.cx, &bound) {
                Some(route) => self.routes.borrow_mut().push(route),
                None => self.pause().await,
            }
        }
    }

    async fn send(&self, (node, route): Self::Link, mut request: Request) -> Result<Answer, Error> {
        let cx = &self.cx;
        self.invite_a_decline(&mut request);
        if cx.chance(self.mishap_chance) {
            cx.sleep_ms(1..=LONGEST_DELAY_MS).await;
        }
        let requests_left = self.requests_left.get().checked_sub(1);
        if cx.chance(if requests_left.is_some() { self.mishap_chance } else { 0.5 }) {
            self.deliver(node, route, request.clone(), cx.draw(0..=LONGEST_DELAY_MS));
        }
        self.requests_left.set(requests_left.ok_or(Error::NoAnswer("the client has died".into()))?);
        match cx.answer(self.deliver(node, route, request, 2), TIMEOUT).await {
            Some(answer @ (Answer::Done(_) | Answer::Refused(_))) if !cx.chance(self.mishap_chance) => {
                Ok(answer)
            }
            _ => {
                self.routes.borrow_mut().retain(|(_, range)| range.id != route.range);
                self.pause().await;
                Ok(Answer::Again)
            }
        }
    }

    async fn pause(&self) {
        self.cx.sleep_ms(10..=100).await;
    }
}
