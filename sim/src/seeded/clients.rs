//! Clients, which keep their routes until they are refused, and can reach every node.

use std::sync::Arc;
use std::time::Duration;

use flotilla_proto::{Descriptor, NodeId};

use super::kv::{KEYS, Request, Route, stored_key};
use super::{Context, Load};
use crate::Answer;

/// The node goes on with a request that its client has given up.
const TIMEOUT: Duration = Duration::from_millis(400);

pub(super) async fn keep_requesting(cx: Context) {
    let (mut routes, mut last_seen) = ([None; KEYS], [None; KEYS]);
    loop {
        cx.sleep_ms(1..=cx.mix.request_gap_ms).await;
        // A burst shares rounds, log entries and latches.
        for _ in 0..if cx.chance(0.05) { cx.draw(2..=8) } else { 0 } {
            if let Some((key, request)) = make_up_request(&cx, &last_seen)
                && let Some((node, route)) = routes[key]
            {
                send(&cx, node, route, key, request);
            }
        }
        let Some((key, request)) = make_up_request(&cx, &last_seen) else { continue };
        let Some((node, route)) = routes[key].take().or_else(|| look_up(&cx, key)) else { continue };
        match cx.answer(send(&cx, node, route, key, request), TIMEOUT).await {
            Some(Some(value)) => (routes[key], last_seen[key]) = (Some((node, route)), value),
            _ => continue,
        }
        // If any node is to give a stale answer, it is another that believes it leads, and now.
        for (rival, route) in claimants(&cx, key).into_iter().filter(|(rival, _)| *rival != node) {
            send(&cx, rival, route, key, Request::Get);
        }
    }
}

fn make_up_request(cx: &Context, last_seen: &[Option<u64>]) -> Option<(usize, Request)> {
    // A few keys are contended, and others lie untouched for long.
    let key = (cx.draw(0..=cx.draw(0..=KEYS as u64 - 1)) as usize * 5) % KEYS;
    let request = match (cx.load.get(), cx.draw(0..=9)) {
        (Load::Nothing, _) => return None,
        (Load::Reads, _) | (_, 0..3) => Request::Get,
        (_, 3..7) => Request::Write(Some(cx.fresh_value())),
        (_, 7) if cx.history.borrow().open_deletes(key) < 2 => Request::Write(None),
        _ => Request::Swap { from: last_seen[key], to: cx.fresh_value() },
    };
    Some((key, request))
}

/// Clients fall idle now and then, so that ranges sleep.
pub(super) async fn keep_varying_the_load(cx: Context) {
    loop {
        cx.sleep_ms(500..=4000).await;
        use Load::*;
        cx.load.set(
            cx.pick([Everything, Everything, Everything, Everything, Reads, Nothing]).unwrap_or(Everything),
        );
    }
}

/// Reads and then writes every key. Returns once all have been served.
pub(super) async fn use_every_key(cx: &Context) {
    for key in 0..KEYS {
        for request in [Request::Get, Request::Write(None)] {
            while !is_served(cx, key, request).await {
                cx.sleep_ms(10..=100).await;
            }
        }
    }
}

async fn is_served(cx: &Context, key: usize, request: Request) -> bool {
    let Some((node, route)) = look_up(cx, key) else { return false };
    cx.answer(send(cx, node, route, key, request), Duration::MAX).await.flatten().is_some()
}

/// The answer is the key's value, unless the request failed.
fn send(
    cx: &Context,
    node: NodeId,
    route: Route,
    key: usize,
    request: Request,
) -> Answer<Option<Option<u64>>> {
    let (reply, answer) = Answer::expect();
    cx.spawn_on(node, |cx| async move { reply(cx.serve(route, key, request).await.ok()) });
    answer
}

fn look_up(cx: &Context, key: usize) -> Option<(NodeId, Route)> {
    look_up_range(cx, &stored_key(key)).map(|(node, range)| (node, Route::to(&range)))
}

/// Asks the directory of any node.
pub(super) fn look_up_range(cx: &Context, stored_key: &[u8]) -> Option<(NodeId, Arc<Descriptor>)> {
    let sim = cx.sim();
    let entry = sim.node(cx.any_node()).process.as_ref()?.view.directory.locate(stored_key)?;
    let member = entry.leader().or_else(|| cx.pick(entry.descriptor.voters()))?;
    Some((member.node, entry.descriptor.clone()))
}

fn claimants(cx: &Context, key: usize) -> Vec<(NodeId, Route)> {
    let (sim, key, mut claimants) = (cx.sim(), stored_key(key), Vec::new());
    for &node in cx.mix.nodes {
        let image = sim.node(node).disk.data.borrow();
        let holders =
            image.states.values().map(|state| &state.descriptor).filter(|range| range.span.contains(&key));
        let claims = holders.filter_map(|range| sim.standing(node, range.id)).filter(|seen| seen.leading);
        claimants.extend(claims.map(|seen| (node, Route::to(&seen.descriptor))));
    }
    claimants
}
