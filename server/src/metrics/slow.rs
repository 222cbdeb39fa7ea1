//! Says why a request was slow, by what else was slow on the node at the time.

use std::sync::Arc;
use std::time::Duration;

use flotilla_proto::RangeId;
use flotilla_proto::peer::Event;
use flotilla_raftstore::{Config, Time};

use super::{Arrival, Stages};
use crate::journal::Kind;
use crate::journal::events::trouble;
use crate::node::Node;

pub(super) const SLOW: Duration = Duration::from_millis(500);

#[derive(Clone, Copy)]
pub(crate) struct Answered {
    /// The full name of the request's type.
    pub type_name: &'static str,
    pub writes: bool,
    pub range: RangeId,
    pub arrival: Arrival,
}

impl Node {
    pub(super) fn log_if_slow(self: &Arc<Self>, request: Answered, ended: Time) {
        let took = ended.saturating_sub(request.arrival.at);
        let outline = || Event { range: request.range.0, is_trouble: true, ..Event::default() };
        if took < SLOW || !self.journal.allows(Kind::Slow, &outline()) {
            return;
        }
        let node = self.clone();
        tokio::spawn(async move {
            // The round that answered the request has yet to record its own timings.
            tokio::time::sleep(Config::TICK).await;
            let name = request.type_name.rsplit(':').next().unwrap_or_default().trim_end_matches("Request");
            let what = format!("a {name} request took {} ms on node {}", took.as_millis(), node.id);
            let why = stall_behind(&node.metrics.stages, &request, ended)
                .unwrap_or_else(|| node.other_cause(&request));
            node.journal.publish(Kind::Slow, Event { range: request.range.0, ..trouble(what, why) });
        });
    }

    /// What has not ended yet has left no stall behind.
    fn other_cause(&self, request: &Answered) -> String {
        let (cluster, range) = (&self.cluster, request.range);
        let descriptor = cluster.directory().get(range).map(|entry| entry.descriptor.clone());
        if self.pulse.has_stopped() {
            "the node's disk does not answer".into()
        } else if descriptor.is_some_and(|descriptor| !cluster.has_majority_up(&descriptor)) {
            format!("no majority of the voters of range {range} is up")
        } else if request.writes {
            "no single stage stalled; it waited for locks or latches on its keys, or for its own reads".into()
        } else {
            "no single stage stalled; it waited for locks, for the disk or for a majority, or read much"
                .into()
        }
    }
}

/// A stall must account for a third of the time. Of those that do, the first is taken, since it makes the
/// later ones stall too: nothing commits while the log is stuck, and nothing at all happens without a core.
fn stall_behind(stages: &Stages, request: &Answered, ended: Time) -> Option<String> {
    let Arrival { at, admitted_at } = request.arrival;
    let stall = |stage: &super::stages::Stage| stage.longest_stall(at, ended);
    let of_write = |stage| if request.writes { stall(stage) } else { Duration::ZERO };
    let suspects = [
        (stall(&stages.tick_delay), "the process was paused or short of CPU"),
        (admitted_at.saturating_sub(at), "it waited for the node's memory for requests"),
        (stall(&stages.election), "requests were held for an election"),
        (of_write(&stages.log_sync), "the disk was syncing the log"),
        (stall(&stages.apply), "RocksDB was taking a write"),
        (of_write(&stages.gather), "writes were slowed so that compactions could catch up"),
        (of_write(&stages.commit), "writes were waiting for a majority of their voters"),
    ];
    let (lasted, cause) = suspects.into_iter().find(|(lasted, _)| *lasted >= ended.saturating_sub(at) / 3)?;
    Some(format!("{cause} for {} ms", lasted.as_millis()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::driver;

    #[test]
    fn the_stall_that_caused_the_others_is_blamed_and_only_if_it_fell_in_the_request() {
        let stages = Stages::new(&prometheus::Registry::new()).unwrap();
        let cause = |writes, at: Time| {
            let request = Answered { type_name: "", writes, range: RangeId(1), arrival: Arrival::at(at) };
            stall_behind(&stages, &request, at + 2 * SLOW).unwrap_or_default()
        };
        let at = driver::now();
        std::thread::sleep(SLOW);
        stages.commit.observe(driver::now() - at);
        assert!(cause(true, at).contains("majority"));
        stages.log_sync.observe(driver::now() - at);
        assert!(cause(true, at).contains("syncing the log"));
        assert_eq!([cause(false, at), cause(true, driver::now())], ["", ""]);
    }
}
