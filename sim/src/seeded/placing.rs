//! Runs the real planner on the system range's leader, from that node's own directory.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use flotilla_placement::{Move, NodeState, NodeView, RangeView, View, Why, plan};
use flotilla_proto::{Merge, NodeId, RangeId};
use flotilla_raftstore::Time;

use super::Context;
use super::calls::Failure;
use crate::Event;

const LOOK_EVERY: Duration = Duration::from_millis(250);
const TEND_EVERY: Duration = Duration::from_secs(1);
const SETTLED_AFTER: Duration = Duration::from_secs(2);
const SHUNNED_FOR: Duration = Duration::from_secs(5);
/// What the planner is told that a key weighs.
const KEY_BYTES: u64 = 8 << 20;

pub(super) async fn keep_placing(cx: Context) {
    let failed: Rc<RefCell<Vec<(Time, Move)>>> = Rc::default();
    // The directory's count of changes over time, newest first.
    let mut history = VecDeque::new();
    loop {
        cx.sleep(LOOK_EVERY).await;
        let now = cx.now();
        history.push_front((now, cx.view().directory.changes().0));
        if !cx.sim().standing(cx.node(), RangeId::SYSTEM).is_some_and(|standing| standing.leading) {
            continue;
        }
        failed.borrow_mut().retain(|(at, _)| now < *at + SHUNNED_FOR);
        let changes_before =
            |age| history.iter().find(|(at, _)| *at + age <= now).map_or(0, |(_, count)| *count);
        let view = planners_view(&cx, changes_before(SETTLED_AFTER), changes_before(cx.mix.quiet_after));
        let mut under_way: Vec<_> = failed.borrow().iter().map(|(_, failed)| *failed).collect();
        under_way.extend(cx.view().own_moves());
        under_way.extend(cx.view().moves_of_others());
        plan(&view, &under_way).into_iter().for_each(|next| start(&cx, next, failed.clone()));
    }
}

fn start(cx: &Context, next: Move, failed: Rc<RefCell<Vec<(Time, Move)>>>) {
    tracing::trace!(node = cx.node().0, ?next, "planned");
    let epoch = cx.view().directory.get(next.range).map(|entry| entry.descriptor.epoch());
    let listed = cx.view().list(next);
    cx.spawn(|cx| async move {
        let _listed = listed;
        match cx.carry_out(next.range, next.action, epoch).await {
            Ok(()) if matches!(next.why, Why::Dead(_)) => cx.note(Event::Repair),
            Ok(()) => cx.note(Event::PlannedMove),
            Err(Failure::Outdated) => {}
            Err(_) => failed.borrow_mut().push((cx.now(), next)),
        }
    });
}

fn planners_view(cx: &Context, settled_by: u64, quiet_by: u64) -> View {
    let (now, settings, view) = (cx.now(), cx.settings.borrow().clone(), cx.view());
    let node_view = |&id: &NodeId| {
        let state = match view.is_up(id) {
            false if now >= view.last_heard(id) + settings.dead_after => NodeState::Dead,
            _ if cx.leaving.get() == Some(id) => NodeState::Decommissioning,
            false => NodeState::Down,
            true if view.is_draining(id) => NodeState::Draining,
            true => NodeState::Up,
        };
        NodeView { id, zone: (id.0 % cx.mix.zones).to_string(), state, has_room: true }
    };
    let ranges = RangeView::of_all(&view.directory, settled_by, quiet_by, |node| view.is_up(node));
    let nodes = cx.mix.nodes.iter().map(node_view).collect();
    View { nodes, ranges, settings }
}

/// Measures the ranges that the node leads, and takes up their merges.
pub(super) async fn keep_tending(cx: Context) {
    loop {
        cx.sleep(TEND_EVERY).await;
        let active = std::mem::take(&mut cx.view().active);
        for range in active {
            let Some(standing) = cx.sim().standing(cx.node(), range).filter(|seen| seen.leading) else {
                continue;
            };
            let keys =
                cx.sim().node(cx.node()).disk.data.borrow().pairs_in(&standing.descriptor.span).count();
            cx.view().report_size(range, 1 + keys as u64 * KEY_BYTES);
            if let Some(Merge::Absorbing { right, .. }) = standing.descriptor.merge {
                cx.resume_merge(range, right);
            }
        }
    }
}
