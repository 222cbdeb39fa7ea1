//! What a cluster does for itself: the system range's leader plans moves, and each range's leader
//! splits it and sees its merges through.

mod load;
mod merging;
mod moves;
mod planning;
mod splitting;

pub(crate) use self::load::LoadMeter;
pub(crate) use self::merging::{confirm_freeze, merge_in_turn, take_step};
pub(crate) use self::moves::{Moves, describe};
pub(crate) use self::planning::keep_placing;
pub(crate) use self::splitting::tend_ranges;
