//! Keeps a storm of events from flooding the log, and yet loses no range or cause from it.

use std::collections::{BTreeMap, BTreeSet};

use flotilla_proto::peer::Event;

use super::Kind;

/// Of each kind, and as many again that are trouble. The rest are summed up by cause.
const EVENTS_PER_PERIOD: u64 = 10;
const CAUSES_PER_PERIOD: usize = 32;
const RANGES_PER_CAUSE: usize = 20_000;
/// journald splits a line at 48 KiB, which would break its JSON.
const RANGES_PER_LINE: usize = 1000;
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
    ranges: BTreeSet<u64>,
}

impl Surplus {
    /// The ranges' ids, in as many lists as it takes lines. There is at least one.
    pub fn lists(&self) -> Vec<String> {
        let ids: Vec<_> = self.ranges.iter().map(u64::to_string).collect();
        if ids.is_empty() {
            return vec![String::new()];
        }
        ids.chunks(RANGES_PER_LINE).map(|ids| ids.join(",")).collect()
    }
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
        if surplus.ranges.len() < RANGES_PER_CAUSE && *range != 0 {
            surplus.ranges.insert(*range);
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
        let sums: Vec<_> = quota
            .surplus
            .iter()
            .map(|(group, it)| (&*group.why, Vec::from_iter(it.ranges.clone())))
            .collect();
        assert_eq!(sums, [("0", (12..=1000).step_by(2).collect()), ("1", (11..1000).step_by(2).collect())]);
        assert!(quota.allows(Kind::Move, &trouble(String::new(), "")));

        (0..1000).for_each(|cause| _ = quota.allows(Kind::Move, &routine(String::new(), cause)));
        assert_eq!(quota.surplus.len(), CAUSES_PER_PERIOD + 1);
    }

    #[test]
    fn a_range_is_listed_once_and_a_long_list_is_divided() {
        let lists = |ranges: Vec<u64>| {
            let mut quota = Quota::default();
            for range in [vec![0; EVENTS_PER_PERIOD as usize], ranges].concat() {
                quota.allows(Kind::Slow, &Event { range, ..Event::default() });
            }
            quota.surplus.pop_first().unwrap().1.lists()
        };
        assert_eq!([lists([7, 0, 5].repeat(1000)), lists(vec![0])], [["5,7"], [""]]);
        assert_eq!(lists((1..=1002).collect())[1..], ["1001,1002"]);
    }
}
