//! Carries one operation's requests to the right nodes, and decides what may be sent again.
//!
//! # Invariants
//! 1. A write is sent again only with proof that the last try had no effect: it never left the
//!    outbox, or a node said so. Anything else ends it as unknown.
//! 2. So `NotDone` speaks for every try of the request, not only the last.
//! 3. No wait outlasts the operation's deadline.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use flotilla_proto::tikv::kvrpcpb::Context;
use tokio::time::{Instant, Sleep, sleep_until, timeout_at};

use crate::WriteError::{self, NotDone, Unknown};
use crate::admin::Failure;
use crate::backoff::Backoff;
use crate::link::{Broken, Call, Link, Links, Outcome};
use crate::options::deadline_after;
use crate::routes::{Position, Replica, Route, Routes};
use crate::wire::{self, Advice, Rejection, Reply, Request};
use crate::{Admin, Error};

/// How long a node may take before another is tried. Longer than a node holds a request through an
/// election.
const PATIENCE: Duration = Duration::from_secs(2);
/// How long a retry waits for a fresh route before it makes do with the old one.
const REFRESH_WAIT: Duration = Duration::from_millis(250);

const NO_ANSWER: &str = "no answer";
const REMEDY: &str = "check `flotilla status` for nodes that are down";

/// What all operations of a client share.
pub(crate) struct Cluster {
    routes: Routes,
    links: Links,
    timeout: Duration,
}

impl Cluster {
    pub fn new(admin: Admin, timeout: Duration) -> Self {
        Self { links: Links::new(admin.tls().cloned()), routes: Routes::new(admin), timeout }
    }

    pub fn begin(&self) -> Operation<'_> {
        Operation { cluster: self, deadline: deadline_after(self.timeout), retries: Retries::default() }
    }
}

/// The failures since the last request that succeeded.
#[derive(Default)]
struct Retries {
    backoff: Backoff,
    /// Each adds to the patience, so that a read which is merely slow gets through in the end.
    silences: u32,
    just_followed_hint: bool,
    last_cause: Option<String>,
}

/// Where one try went.
#[derive(Clone, Copy)]
struct Path<'a> {
    position: Position<'a>,
    route: &'a Arc<Route>,
    replica: &'a Replica,
}

/// How one try failed.
enum Setback {
    Final(WriteError),
    Retry(Advice, String),
}

pub(crate) struct Operation<'a> {
    cluster: &'a Cluster,
    deadline: Instant,
    retries: Retries,
}

impl Operation<'_> {
    /// A part of this operation that runs beside it, to the same deadline.
    pub fn fork(&self) -> Self {
        Self { cluster: self.cluster, deadline: self.deadline, retries: Retries::default() }
    }

    pub async fn locate(&mut self, position: Position<'_>) -> Result<Arc<Route>, Error> {
        match self.cluster.routes.cached(position) {
            Some(route) => Ok(route),
            // Boxed, like the other rare paths, to keep the common future small.
            None => Box::pin(self.look_up(position)).await,
        }
    }

    /// Has the range at `position` serve a request, and returns its reply and route. Each try calls
    /// `build` afresh, since the range's bounds may have changed. A read's error is its cause alone.
    pub async fn request(
        &mut self,
        position: Position<'_>,
        mut build: impl FnMut(&Route, Option<Context>) -> Request,
    ) -> Result<(Reply, Arc<Route>), WriteError> {
        loop {
            let route = self.locate(position).await.map_err(NotDone)?;
            let path = Path { position, route: &route, replica: route.target() };
            match self.try_once(path, &mut build).await {
                Ok(reply) => {
                    self.retries = Retries::default();
                    return Ok((reply, route));
                }
                Err(Setback::Final(error)) => return Err(error),
                Err(Setback::Retry(advice, cause)) => {
                    self.retries.last_cause = Some(trouble(path, &cause));
                    Box::pin(self.prepare_retry(path, advice)).await;
                }
            }
        }
    }

    async fn look_up(&mut self, position: Position<'_>) -> Result<Arc<Route>, Error> {
        while Instant::now() < self.deadline {
            let Ok(answer) = timeout_at(self.deadline, self.cluster.routes.find(position)).await else {
                self.retries.last_cause.get_or_insert_with(|| format!("no node located the key; {REMEDY}"));
                break;
            };
            self.retries.last_cause = Some(match answer {
                Ok(route) => return Ok(route),
                Err(Failure::Final(error)) => return Err(error),
                Err(Failure::Unreachable(error)) => error.to_string(),
                Err(Failure::Passing(cause)) => cause,
            });
            self.retries.backoff.pause(self.deadline).await;
        }
        Err(self.timed_out())
    }

    /// No request is held across a wait here. The future is copied and visited for every operation,
    /// and a request would be most of its size.
    async fn try_once(
        &mut self,
        path: Path<'_>,
        build: &mut impl FnMut(&Route, Option<Context>) -> Request,
    ) -> Result<Reply, Setback> {
        let now = Instant::now();
        if now >= self.deadline {
            return Err(Setback::Final(NotDone(self.timed_out())));
        }
        let link = self.cluster.links.to(&path.replica.address);
        let (is_write, submitted) = {
            let request = build(path.route, wire::context(path.route, path.replica.node));
            (wire::is_write(&request), link.try_submit(request))
        };
        let patience = PATIENCE + PATIENCE / 2 * self.retries.silences;
        let mut overdue = pin!(sleep_until(self.deadline.min(now + patience)));
        let mut call = match submitted {
            Ok(call) => call,
            Err(request) => Box::pin(self.await_room(&link, request, overdue.as_mut())).await?,
        };
        let outcome = loop {
            tokio::select! {
                biased;
                outcome = &mut call => break outcome,
                () = &mut overdue => if !(call.is_queued() && self.waits_on(&link, overdue.as_mut())) {
                    match call.withdraw() {
                        Err(call) if is_write => break Box::pin(self.await_overdue_write(path, &link, call)).await?,
                        _ => return Err(self.silence(&link)),
                    }
                },
            }
        };
        let (advice, cause) = match outcome {
            Ok(None) => return Err(Setback::Final(Unknown(wire::mismatched_reply()))),
            Ok(Some(mut reply)) => match wire::take_rejection(&mut reply) {
                None => return Ok(reply),
                Some(Rejection::Refused(why)) => return Err(Setback::Final(NotDone(Error::Refused(why)))),
                Some(Rejection::Misrouted(advice, cause)) => return Err(Setback::Retry(advice, cause)),
                Some(Rejection::Unknown(cause)) => (Advice::Refresh, cause),
            },
            Err(Broken::NotSent(cause)) => return Err(Setback::Retry(Advice::AvoidNode, cause.to_string())),
            Err(Broken::InFlight(cause)) => (Advice::AvoidNode, cause.to_string()),
        };
        // From here on, the request may have been served.
        if !is_write {
            return Err(Setback::Retry(advice, cause));
        }
        self.reroute(path, advice);
        Err(Setback::Final(Unknown(Error::Interrupted { address: path.replica.address.to_string(), cause })))
    }

    async fn await_room<'a>(
        &mut self,
        link: &'a Link,
        request: Box<Request>,
        mut overdue: Pin<&mut Sleep>,
    ) -> Result<Call<'a>, Setback> {
        let mut submitting = pin!(link.submit(*request));
        loop {
            tokio::select! {
                biased;
                call = &mut submitting => return Ok(call),
                () = &mut overdue => if !self.waits_on(link, overdue.as_mut()) {
                    return Err(self.silence(link));
                },
            }
        }
    }

    /// A write in flight cannot go elsewhere, but the requests after it can.
    async fn await_overdue_write(
        &mut self,
        path: Path<'_>,
        link: &Link,
        call: Call<'_>,
    ) -> Result<Outcome, Setback> {
        self.reroute(path, advice_on_silence(link));
        timeout_at(self.deadline, call).await.map_err(|_| {
            self.retries.last_cause = Some(trouble(path, NO_ANSWER));
            Setback::Final(Unknown(self.timed_out()))
        })
    }

    /// A request that has not left for a node that keeps answering is only queueing. Trying elsewhere
    /// would cost it its place, and add to the overload.
    fn waits_on(&self, link: &Link, overdue: Pin<&mut Sleep>) -> bool {
        let now = Instant::now();
        overdue.reset(self.deadline.min(now + PATIENCE));
        now < self.deadline && link.has_replied_within(PATIENCE / 2)
    }

    fn silence(&mut self, link: &Link) -> Setback {
        self.retries.silences += 1;
        Setback::Retry(advice_on_silence(link), NO_ANSWER.into())
    }

    /// Points the route elsewhere if the node is at fault, and has it refreshed in the background.
    fn reroute(&self, path: Path<'_>, advice: Advice) {
        let (routes, node) = (&self.cluster.routes, path.replica.node);
        if advice != Advice::Refresh && path.route.pass_over(node) && advice == Advice::AvoidNode {
            routes.avoid(node);
        }
        routes.refresh(path.route, path.position);
    }

    async fn prepare_retry(&mut self, path: Path<'_>, advice: Advice) {
        let followed_hint = matches!(advice, Advice::Follow(leader) if path.route.follow(leader));
        match advice {
            _ if followed_hint => {}
            Advice::TryAnotherReplica | Advice::AvoidNode => self.reroute(path, advice),
            Advice::Follow(_) | Advice::Refresh => self.await_refresh(path).await,
        }
        // A hint is followed at once, but two nodes that point at each other must not make a busy loop.
        if !followed_hint || self.retries.just_followed_hint {
            self.retries.backoff.pause(self.deadline).await;
        }
        self.retries.just_followed_hint = followed_hint;
    }

    async fn await_refresh(&self, path: Path<'_>) {
        let Some(lookup) = self.cluster.routes.refresh(path.route, path.position) else { return };
        let answer = timeout_at(self.deadline.min(Instant::now() + REFRESH_WAIT), lookup.answer()).await;
        if !matches!(answer, Ok(Ok(_))) {
            // It may be the replica that is out of date, and not the route.
            path.route.pass_over(path.replica.node);
        }
    }

    fn timed_out(&mut self) -> Error {
        let cause = self.retries.last_cause.take();
        let cause =
            cause.unwrap_or_else(|| "there was more to do than time allowed; raise the timeout".into());
        Error::TimedOut { after: self.cluster.timeout, cause }
    }
}

/// A node that answers other requests is only slow, or stuck on this one range.
fn advice_on_silence(link: &Link) -> Advice {
    if link.has_replied_within(PATIENCE / 2) { Advice::TryAnotherReplica } else { Advice::AvoidNode }
}

fn trouble(Path { route, replica, .. }: Path<'_>, cause: &str) -> String {
    let cause = if cause.is_empty() { "it cannot serve the range now" } else { cause };
    format!("range {} on node {} ({}): {cause}; {REMEDY}", route.id, replica.node, replica.address)
}
