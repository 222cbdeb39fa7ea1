use flotilla_proto::tikv::kvrpcpb::{RawPutRequest, RawPutResponse};
use flotilla_proto::tikv::tikvpb::batch_commands_response::Response;
use futures::FutureExt;

use super::*;

fn put(value_bytes: usize) -> Request {
    Request::RawPut(RawPutRequest { value: vec![0; value_bytes].into(), ..Default::default() })
}

fn open_outbox() -> Outbox {
    let outbox = Outbox::new();
    outbox.open();
    outbox
}

fn submit(outbox: &Outbox, value_bytes: usize) -> Call<'_> {
    outbox.submit(put(value_bytes)).now_or_never().expect("there is room")
}

/// The ids in the next message, allowing for the sender's one trip round the run queue.
fn send(outbox: &Outbox) -> Vec<u64> {
    let mut cx = Context::from_waker(Waker::noop());
    let message = (0..2).find_map(|_| match outbox.poll_message(&mut cx) {
        Poll::Ready(message) => message,
        Poll::Pending => None,
    });
    message.unwrap_or_default().request_ids
}

fn reply_to(id: u64) -> Option<Reply> {
    Some(Reply::RawPut(RawPutResponse { error: id.to_string(), ..Default::default() }))
}

fn answer(outbox: &Outbox, ids: &[u64]) {
    let responses = ids.iter().map(|id| Response { cmd: reply_to(*id) }).collect();
    outbox.deliver(BatchCommandsResponse { responses, request_ids: ids.to_vec() });
}

#[test]
fn what_is_queued_leaves_in_one_message_and_replies_find_their_callers() {
    let outbox = open_outbox();
    let calls = [0; 3].map(|bytes| submit(&outbox, bytes));
    assert_eq!(send(&outbox), [0, 1, 2]);
    answer(&outbox, &[2, 77, 0, 1]);
    assert_eq!(calls.map(FutureExt::now_or_never), [0, 1, 2].map(|id| Some(Ok(reply_to(id)))));
}

#[test]
fn a_lone_request_leaves_at_the_first_poll() {
    let outbox = open_outbox();
    let _call = submit(&outbox, 0);
    assert!(outbox.poll_message(&mut Context::from_waker(Waker::noop())).is_ready());
}

#[test]
fn messages_are_cut_by_size_and_by_count() {
    let outbox = open_outbox();
    let _large = [400 << 10, 400 << 10, 400 << 10, 8 << 20].map(|bytes| submit(&outbox, bytes));
    assert_eq!([send(&outbox), send(&outbox), send(&outbox)], [vec![0, 1], vec![2], vec![3]]);
    let _many: Vec<_> = (0..=MESSAGE_REQUESTS).map(|_| submit(&outbox, 0)).collect();
    assert_eq!([send(&outbox).len(), send(&outbox).len()], [MESSAGE_REQUESTS, 1]);
}

#[test]
fn nothing_leaves_before_the_stream_is_accepted() {
    let outbox = Outbox::new();
    let _call = submit(&outbox, 0);
    assert_eq!(send(&outbox), []);
    outbox.open();
    assert_eq!(send(&outbox), [0]);
}

#[test]
fn closing_tells_sent_from_unsent_and_keeps_answers() {
    let outbox = open_outbox();
    let (answered, sent) = (submit(&outbox, 0), submit(&outbox, 0));
    send(&outbox);
    answer(&outbox, &[0]);
    let queued = submit(&outbox, 0);
    outbox.close("reset");
    assert_eq!(answered.now_or_never(), Some(Ok(reply_to(0))));
    assert_eq!(sent.now_or_never(), Some(Err(Broken::InFlight("reset".into()))));
    assert_eq!(queued.now_or_never(), Some(Err(Broken::NotSent("reset".into()))));
    assert_eq!(submit(&outbox, 0).now_or_never(), Some(Err(Broken::NotSent("reset".into()))));
    assert_eq!(send(&outbox), []);
}

#[test]
fn only_a_queued_request_can_be_withdrawn_and_then_it_never_leaves() {
    let outbox = open_outbox();
    let (first, second) = (submit(&outbox, 0), submit(&outbox, 0));
    assert!(first.withdraw().is_ok());
    assert_eq!(send(&outbox), [1]);
    assert!(second.withdraw().is_err());
}

#[test]
fn a_reply_to_a_request_that_has_not_left_is_ignored() {
    let outbox = open_outbox();
    let mut call = submit(&outbox, 0);
    answer(&outbox, &[0]);
    assert_eq!((&mut call).now_or_never(), None);
    assert_eq!(send(&outbox), [0]);
}

#[test]
fn abandoned_calls_leave_nothing_behind() {
    let outbox = open_outbox();
    let (answered, sent) = (submit(&outbox, 9), submit(&outbox, 9));
    send(&outbox);
    answer(&outbox, &[0]);
    drop((answered, sent, submit(&outbox, 9)));
    answer(&outbox, &[1]);
    let state = outbox.state.lock();
    assert_eq!(
        (state.queue.len(), state.slots.len(), outbox.budget.available_permits()),
        (0, 0, BUDGET_BYTES)
    );
}

#[test]
fn a_full_outbox_makes_callers_wait() {
    let outbox = open_outbox();
    let first = submit(&outbox, BUDGET_BYTES / 2);
    let mut second = Box::pin(outbox.submit(put(BUDGET_BYTES / 2)));
    assert!(second.as_mut().now_or_never().is_none());
    drop(first);
    assert!(second.now_or_never().is_some());
}
