//! Transactions: `clients` run the coordinator's code, over a `link` that loses and repeats requests, against
//! `serving`, which models the server around the real commands.

mod clients;
mod link;
mod paths;
mod serving;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use bytes::Bytes;
use flotilla_proto::timestamp::LOGICAL_BITS;

pub(super) use self::clients::{audit, keep_transacting};
use self::serving::Host;
use super::Context;
use crate::NODES;
use crate::checks::Isolation;

/// Timestamps within this much time are neighbours, so that commits fall on the very versions of reads.
const CLOCK_STEP_MS: u64 = 100;

#[derive(Default)]
pub(super) struct Transactions {
    last_timestamp: Cell<u64>,
    isolation: RefCell<Isolation>,
    hosts: [RefCell<Rc<Host>>; NODES.len()],
}

/// Every fourth letter, so that a split falls on a key or between two.
fn keys() -> impl Iterator<Item = Bytes> {
    (b'b'..=b'z').step_by(4).map(|letter| vec![letter].into())
}

impl Context {
    /// Stands in for the `system` range's leader. Each way takes time.
    async fn fetch_timestamp(&self) -> u64 {
        self.sleep_ms(0..=2).await;
        let (last, millis) = (&self.transactions.last_timestamp, self.now().as_millis() as u64);
        let timestamp = (last.get() + 1).max((millis - millis % CLOCK_STEP_MS) << LOGICAL_BITS);
        last.set(timestamp);
        self.sleep_ms(0..=2).await;
        timestamp
    }
}
