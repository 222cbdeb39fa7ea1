//! Keeps a storm of events from flooding the log, and yet loses no range or cause from it.

use std::collections::BTreeMap;

use flotilla_proto::peer::Event;

use super::Kind;

/// Of each kind, and as many again that are trouble. The rest are summed up by cause.
const EVENTS_PER_PERIOD: u64 = 10;
const CAUSES_PER_PERIOD: usize = 32;
const RANGES_PER_CAUSE: usize = 20_000;
const ANY_CAUSE: &str = "they came too fast to list one by one";

/// Of one period on one node.
#[derive(Default)]
pub(super) struct Quota {
    offered: BTreeMap<(Kind, bool), u64>,
    pub surplus: BTreeMap<Group, Surplus>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Group {
    pub kind: Kind,
    pub is_trouble: bool,
    pub why: String,
}

#[derive(Default)]
pub(super) struct Surplus {
    pub count: u64,
    pub ranges: Vec<u64>,
}

impl Quota {
    /// An event that is refused is kept in sum. Its cause may be left out.
    pub fn allows(&mut self, kind: Kind, Event { is_trouble, why, range, .. }: &Event) -> bool {
        let offered = self.offered.entry((kind, *is_trouble)).or_default();
        *offered += 1;
        if *offered <= EVENTS_PER_PERIOD {
            return true;
        }
        let mut group = Group { kind, is_trouble: *is_trouble, why: why.clone() };
        if why.is_empty() || (self.surplus.len() >= CAUSES_PER_PERIOD && !self.surplus.contains_key(&group)) {
            group.why = ANY_CAUSE.into();
        }
        let surplus = self.surplus.entry(group).or_default();
        surplus.count += 1;
        if surplus.ranges.len() < RANGES_PER_CAUSE && surplus.ranges.last() != Some(range) {
            surplus.ranges.push(*range);
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use super::super::events::{routine, trouble};
    use super::*;

    #[test]
    fn a_storm_keeps_its_ranges_and_causes_and_leaves_room_for_trouble() {
        let mut quota = Quota::default();
        for range in 1..=1000 {
            let event = Event { range, ..routine(String::new(), range % 2) };
            assert_eq!(quota.allows(Kind::Move, &event), range <= EVENTS_PER_PERIOD);
        }
        let sums: Vec<_> = quota.surplus.iter().map(|(group, it)| (&*group.why, it.ranges.clone())).collect();
        assert_eq!(sums, [("0", (12..=1000).step_by(2).collect()), ("1", (11..1000).step_by(2).collect())]);
        assert!(quota.allows(Kind::Move, &trouble(String::new(), "")));

        (0..1000).for_each(|cause| _ = quota.allows(Kind::Move, &routine(String::new(), cause)));
        assert_eq!(quota.surplus.len(), CAUSES_PER_PERIOD + 1);
    }
}
