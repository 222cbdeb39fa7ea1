//! A node's one memory budget, and the share of it that each cache and queue gets.
//!
//! The shares that steady load can fill come to about three quarters. The rest is for messages in
//! transit, replicas, compactions and what the allocator holds on to.

use sysinfo::{MemoryRefreshKind, ProcessRefreshKind, ProcessesToUpdate, System};

const MIB: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemoryBudget(u64);

impl MemoryBudget {
    pub const LEAST_BYTES: u64 = 256 * MIB;
    /// Far more than a machine has, and little enough that the cache can reserve its addresses.
    pub const MOST_BYTES: u64 = 16 << 40;

    pub fn of_bytes(bytes: u64) -> Option<Self> {
        (Self::LEAST_BYTES..=Self::MOST_BYTES).contains(&bytes).then_some(Self(bytes))
    }

    /// For one of `nodes` on this machine. Together they take half of its memory, or of their
    /// container's, and leave the rest to the page cache.
    pub fn for_this_machine(nodes: u64) -> Self {
        Self((usable_bytes() / 2 / nodes.max(1) / MIB * MIB).clamp(Self::LEAST_BYTES, Self::MOST_BYTES))
    }

    pub fn bytes(self) -> u64 {
        self.0
    }

    pub(crate) fn block_cache(self) -> usize {
        self.share(20, u64::MAX) * 9
    }

    /// One of the data family's four. The state family's four are half as large.
    pub(crate) fn memtable(self) -> usize {
        self.share(32, 96 * MIB)
    }

    /// Clients' requests in progress.
    pub fn requests(self) -> usize {
        self.share(32, 256 * MIB)
    }

    /// Each of the pools for large messages in transit.
    pub fn large_messages(self) -> usize {
        self.share(32, 256 * MIB)
    }

    /// Open calls, their small messages, and data that they have not read yet.
    pub fn connections(self) -> usize {
        self.share(8, 1024 * MIB)
    }

    /// Raft messages received and not yet handled.
    pub fn inbox(self) -> usize {
        self.share(64, 128 * MIB)
    }

    /// Raft messages queued for sending.
    pub fn outbox(self) -> usize {
        self.share(32, 256 * MIB)
    }

    /// Entries waiting for the disk.
    pub fn backlog(self) -> usize {
        self.share(32, 256 * MIB)
    }

    /// Applied entries kept for followers.
    pub fn entry_cache(self) -> usize {
        self.share(64, 128 * MIB)
    }

    /// Queues have a ceiling, past which a longer one would only add delay.
    fn share(self, one_in: u64, ceiling: u64) -> usize {
        (self.0 / one_in).min(ceiling) as usize
    }
}

/// Zero if it cannot be found out.
fn usable_bytes() -> u64 {
    let Ok(mut system) = System::new() else { return 0 };
    system.refresh_memory_specifics(MemoryRefreshKind::nothing().with_ram());
    let limits = sysinfo::get_current_pid().ok().and_then(|pid| {
        let only_this = ProcessesToUpdate::Some(&[pid]);
        system.refresh_processes_specifics(only_this, false, ProcessRefreshKind::nothing().without_tasks());
        system.process(pid)?.cgroup_limits()
    });
    let limit = limits.or_else(|| system.cgroup_limits()).map_or(u64::MAX, |limits| limits.total_memory);
    system.total_memory().min(limit)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shares_leave_a_fifth_of_any_budget_over() {
        for bytes in [MemoryBudget::LEAST_BYTES, 1 << 30, 12 << 30, MemoryBudget::MOST_BYTES] {
            let budget = MemoryBudget::of_bytes(bytes).unwrap();
            let queues = budget.requests()
                + budget.inbox()
                + budget.outbox()
                + budget.backlog()
                + budget.entry_cache();
            assert!(
                (budget.block_cache() + 6 * budget.memtable() + queues) as u64 <= bytes / 5 * 4,
                "{bytes}"
            );
        }
    }

    #[test]
    fn nodes_on_one_machine_share_half_of_it_and_each_gets_the_least() {
        let alone = MemoryBudget::for_this_machine(1).bytes();
        let half = (usable_bytes() / 2).max(MemoryBudget::LEAST_BYTES);
        assert!(alone <= half && half - alone < MIB, "{alone} for {half}");
        assert_eq!(MemoryBudget::for_this_machine(u64::MAX).bytes(), MemoryBudget::LEAST_BYTES);
        assert_eq!(MemoryBudget::of_bytes(MemoryBudget::LEAST_BYTES - 1), None);
    }
}
