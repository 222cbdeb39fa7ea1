//! What a perfect planner would achieve, to measure the real one against.

use flotilla_client::{NodeId, RangeInfo};

/// The least that must be copied.
#[derive(Debug, PartialEq)]
pub struct Least {
    pub replicas: f64,
    pub bytes: f64,
}

impl Least {
    /// New nodes start empty, so each must be sent its even share of all replicas and of their bytes.
    pub fn to_grow(ranges: &[RangeInfo], old_nodes: u32, new_nodes: u32) -> Self {
        let share = |total: u64| total as f64 * f64::from(new_nodes) / f64::from(old_nodes + new_nodes);
        let copies = |range: &RangeInfo| range.voters.len() as u64;
        Self {
            replicas: share(ranges.iter().map(copies).sum()),
            bytes: share(ranges.iter().map(|range| copies(range) * range.bytes).sum()),
        }
    }

    /// Each replica of the lost node must be made again, once.
    pub fn to_repair(ranges: &[RangeInfo], lost: NodeId) -> Self {
        let held = ranges.iter().filter(|range| range.voters.contains(&lost.0));
        Self { replicas: held.clone().count() as f64, bytes: held.map(|range| range.bytes as f64).sum() }
    }
}

/// How far the node that is furthest from the mean is from it, as a fraction of the mean.
pub fn unevenness(counts: &[u64]) -> f64 {
    let mean = counts.iter().sum::<u64>() as f64 / counts.len() as f64;
    counts.iter().map(|count| (*count as f64 - mean).abs()).fold(0.0, f64::max) / mean
}

#[cfg(test)]
mod tests {
    use super::*;

    fn range(bytes: u64, voters: [u64; 3]) -> RangeInfo {
        RangeInfo { bytes, voters: voters.into(), ..RangeInfo::default() }
    }

    #[test]
    fn two_new_nodes_of_five_need_two_fifths_of_everything() {
        let ranges = [10, 20, 30, 40, 0].map(|bytes| range(bytes, [1, 2, 3]));
        assert_eq!(Least::to_grow(&ranges, 3, 2), Least { replicas: 6.0, bytes: 120.0 });
    }

    #[test]
    fn a_repair_needs_what_the_lost_node_held() {
        let ranges = [range(10, [1, 2, 3]), range(20, [2, 3, 4]), range(40, [1, 4, 5])];
        assert_eq!(Least::to_repair(&ranges, NodeId(1)), Least { replicas: 2.0, bytes: 50.0 });
    }

    #[test]
    fn too_few_is_as_uneven_as_too_many() {
        assert_eq!(
            [[10, 10, 10], [12, 9, 9], [8, 11, 11]].map(|counts| unevenness(&counts)),
            [0.0, 0.2, 0.2]
        );
    }
}
