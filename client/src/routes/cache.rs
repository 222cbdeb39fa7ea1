//! The known routes, in key order.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;

use bytes::Bytes;

use super::{Position, Route};

/// No two routes overlap, so there are never more of them than the table has had ranges.
#[derive(Default)]
pub(super) struct Cache {
    by_start: BTreeMap<Bytes, Arc<Route>>,
}

impl Cache {
    pub fn find(&self, position: Position<'_>) -> Option<&Arc<Route>> {
        self.last_starting_by(position).filter(|route| route.contains(position))
    }

    /// The route that holds `position`, or else the one before the gap that does.
    pub fn last_starting_by(&self, position: Position<'_>) -> Option<&Arc<Route>> {
        let upper = match position {
            Position::At(key) => Included(key),
            Position::Below([]) => Unbounded,
            Position::Below(key) => Excluded(key),
        };
        self.by_start.range::<[u8], _>((Unbounded, upper)).next_back().map(|(_, route)| route)
    }

    /// Evicts every route that overlaps, whatever its version. An outdated newcomer is corrected by
    /// its first use, whereas a wrong entry that outranked the directory would stay for ever.
    pub fn insert(&mut self, route: Arc<Route>) {
        while let Some(last) = self.last_starting_by(Position::Below(&route.end)).cloned()
            && (last.end.is_empty() || last.end > route.start)
        {
            if last.id == route.id {
                route.learn_from(&last);
            }
            self.by_start.remove(&last.start);
        }
        self.by_start.insert(route.start.clone(), route);
    }

    pub fn routes(&self) -> impl Iterator<Item = &Arc<Route>> {
        self.by_start.values()
    }
}

#[cfg(test)]
mod tests {
    use flotilla_proto::NodeId;

    use super::*;

    fn cache(routes: &[(u64, &'static str, &'static str)]) -> Cache {
        let mut cache = Cache::default();
        for (id, start, end) in routes {
            cache.insert(Arc::new(Route::sample(*id, start, end)));
        }
        cache
    }

    fn ids(cache: &Cache) -> Vec<u64> {
        cache.routes().map(|route| route.id.0).collect()
    }

    #[test]
    fn a_bound_belongs_to_the_range_that_it_starts() {
        let cache = cache(&[(1, "", "c"), (2, "c", "f"), (3, "m", "")]);
        let find = |position| cache.find(position).map(|route| route.id.0);
        let keys: [&[u8]; 6] = [b"", b"c", b"d", b"f", b"m", b"z"];
        assert_eq!(keys.map(Position::At).map(find), [Some(1), Some(2), Some(2), None, Some(3), Some(3)]);
        assert_eq!(keys.map(Position::Below).map(find), [Some(3), Some(1), Some(2), Some(2), None, Some(3)]);
    }

    #[test]
    fn a_half_evicts_the_range_that_was_split() {
        assert_eq!(ids(&cache(&[(1, "", ""), (2, "m", "")])), [2]);
        assert_eq!(ids(&cache(&[(1, "", ""), (2, "c", "f")])), [2]);
    }

    #[test]
    fn a_wide_range_evicts_all_it_overlaps_and_no_neighbour() {
        let cache =
            cache(&[(1, "", "b"), (2, "b", "d"), (3, "d", "f"), (4, "f", "h"), (5, "h", ""), (6, "b", "g")]);
        assert_eq!(ids(&cache), [1, 6, 5]);
    }

    #[test]
    fn a_refresh_does_not_lead_back_to_the_node_that_just_failed() {
        let mut cache = cache(&[(1, "", "")]);
        cache.routes().for_each(|route| assert!(route.pass_over(NodeId(1))));
        cache.insert(Arc::new(Route::sample(1, "", "")));
        assert_eq!(cache.find(Position::At(b"k")).unwrap().target().node, NodeId(2));
    }
}
