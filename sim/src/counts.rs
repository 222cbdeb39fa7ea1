//! Counts what happens in a run, to show that the rare paths are reached.

use std::ops::{AddAssign, Index};

use flotilla_proto::NodeId;

macro_rules! events {
    ($($event:ident: $label:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Event {
            $(#[doc = $label] $event,)*
        }

        impl Event {
            pub const ALL: &[Self] = &[$(Self::$event,)*];

            pub fn label(self) -> &'static str {
                match self {
                    $(Self::$event => $label,)*
                }
            }
        }
    };
}

events! {
    Put: "put acknowledged",
    Delete: "delete acknowledged",
    Swap: "compare-and-swap that swapped",
    Mismatch: "compare-and-swap that found another value",
    UnknownOutcome: "write left with an unknown outcome",
    LeaseRead: "read under a lease",
    IndexRead: "read by read index",
    VoidedRead: "read whose permit was voided",
    Vote: "vote granted",
    Election: "leader elected",
    HandOver: "leadership handed over",
    Overwrite: "uncommitted entries overwritten",
    Compaction: "log compacted",
    Fetch: "entries fetched from disk",
    Sleep: "follower told to sleep",
    Split: "range split off",
    Freeze: "range frozen",
    Merge: "merge committed",
    Rollback: "merge rolled back after its freeze",
    MergeTakenUp: "merge taken up by the left range's leader",
    Stranded: "message from a replica that a merge has stranded",
    JointConsensus: "joint consensus entered",
    Removal: "replica's data deleted",
    PlannedMove: "planned move finished",
    Repair: "replica of a dead node replaced",
    Install: "snapshot install begun",
    InstallOverData: "snapshot over older data",
    InstallOverConflict: "snapshot over a conflicting log",
    StandIn: "snapshot cut by a follower",
    Resumption: "snapshot offered again after a break",
    NeedlessSnapshot: "snapshot answered as not needed",
    RefusedSnapshot: "snapshot refused",
    Crash: "crash",
    TornWrite: "crash that tore a log write",
    LostLogWrites: "crash that lost unsynced log writes",
    LostData: "crash that lost unflushed data",
    CrashInInstall: "crash inside an install",
    CrashInRemoval: "crash inside a removal",
    CrashInRecovery: "crash inside recovery",
    Redo: "install redone at start",
    DamagedStaging: "staged files found damaged",
    SnapshotRead: "snapshot read",
    TwoPhaseCommit: "two-phase commit",
    OnePhaseCommit: "one-phase commit",
    AsyncCommit: "async commit",
    AsyncFallback: "async commit that fell back to two phases",
    PessimisticCommit: "commit of a pessimistic transaction",
    UnheardCommit: "commit of which its client never heard",
    ClientDeath: "client died",
    WriteConflict: "write conflict",
    Promise: "leader asked to pick a commit timestamp",
    AwaitedPromise: "read that waited for such a write",
    UnsettledPromise: "such a write left with an unknown outcome",
    RepeatedPrewrite: "prewrite that had been done before",
    LatePrewrite: "prewrite refused after its rollback",
    LateCommit: "commit refused after its rollback",
    CommitPushed: "commit pushed past a reader",
    CommitTooEarly: "commit refused for such a push",
    PessimisticLockLost: "prewrite that had lost its pessimistic lock",
    PrimaryExpired: "expired primary lock rolled back",
    PrimaryBarred: "primary key barred before its prewrite",
    SecondaryBarred: "async commit barred from a secondary key",
    SecondariesFound: "secondary locks found by a check",
    ForcedToTwoPhases: "half-declined async commit rolled back",
    ResolvedForward: "lock resolved for a commit",
    ResolvedBack: "lock resolved for a rollback",
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Counts {
    totals: [u64; Event::ALL.len()],
    last_nodes: [Option<NodeId>; Event::ALL.len()],
}

impl Counts {
    pub(crate) fn note(&mut self, event: Event, node: NodeId) {
        tracing::trace!(node = node.0, "{}", event.label());
        self.totals[event as usize] += 1;
        self.last_nodes[event as usize] = Some(node);
    }

    /// Where the event last happened.
    pub(crate) fn last_node(&self, event: Event) -> Option<NodeId> {
        self.last_nodes[event as usize]
    }
}

impl Default for Counts {
    fn default() -> Self {
        Self { totals: [0; _], last_nodes: [None; _] }
    }
}

impl Index<Event> for Counts {
    type Output = u64;

    fn index(&self, event: Event) -> &u64 {
        &self.totals[event as usize]
    }
}

impl AddAssign<&Self> for Counts {
    fn add_assign(&mut self, other: &Self) {
        self.totals.iter_mut().zip(other.totals).for_each(|(total, more)| *total += more);
    }
}
