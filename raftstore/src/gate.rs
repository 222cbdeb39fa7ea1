//! Lets any thread read a range under its leader's lease, without a trip through the store.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use flotilla_proto::{Descriptor, Member, RangeId};
use parking_lot::RwLock;
use rustc_hash::FxHashMap;

use crate::Time;

/// How a replica sees its range.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Standing {
    pub descriptor: Arc<Descriptor>,
    pub term: u64,
    pub leader: Option<Member>,
    pub leading: bool,
}

/// One for each replica that has data to serve.
#[derive(Debug)]
pub struct Gate {
    state: RwLock<State>,
    /// Tells the leader that its lease is worth renewing.
    used: AtomicBool,
    opened_at: Time,
}

#[derive(Debug)]
struct State {
    standing: Standing,
    lease_until: Time,
    /// Rises whenever the standing changes or the gate closes, which voids every permit.
    generation: u64,
}

/// Proof that the node's data held every acknowledged write of a range when the permit was asked for.
#[derive(Clone, Debug)]
pub struct Permit {
    gate: Arc<Gate>,
    generation: u64,
    term: u64,
    descriptor: Arc<Descriptor>,
}

impl Permit {
    /// The bounds that the permit covers.
    pub fn descriptor(&self) -> &Arc<Descriptor> {
        &self.descriptor
    }

    pub(crate) fn term(&self) -> u64 {
        self.term
    }

    /// To be checked after reading. If it fails, the data may have been moved or deleted meanwhile.
    pub fn still_holds(&self) -> bool {
        self.gate.state.read().generation == self.generation
    }
}

impl Gate {
    /// The replica's data has been whole since then. An install or a removal closes the gate first.
    pub fn opened_at(&self) -> Time {
        self.opened_at
    }

    pub fn standing(&self) -> Standing {
        self.state.read().standing.clone()
    }

    /// `now` must have been read after the request arrived.
    pub fn lease_permit(self: &Arc<Self>, now: Time) -> Option<Permit> {
        if !self.used.load(Ordering::Relaxed) {
            self.used.store(true, Ordering::Relaxed);
        }
        let state = self.state.read();
        (now < state.lease_until).then(|| self.permit_at(&state))
    }

    pub(crate) fn permit(self: &Arc<Self>) -> Permit {
        self.permit_at(&self.state.read())
    }

    fn permit_at(self: &Arc<Self>, state: &State) -> Permit {
        let Standing { descriptor, term, .. } = &state.standing;
        Permit {
            gate: self.clone(),
            generation: state.generation,
            term: *term,
            descriptor: descriptor.clone(),
        }
    }

    /// Returns whether the standing is new. If so, the lease ends.
    pub(crate) fn show(&self, standing: Standing) -> bool {
        if self.state.read().standing == standing {
            return false;
        }
        let mut state = self.state.write();
        *state = State { standing, lease_until: Time::ZERO, generation: state.generation + 1 };
        true
    }

    pub(crate) fn void_permits(&self) {
        self.state.write().generation += 1;
    }

    pub(crate) fn lease_until(&self) -> Time {
        self.state.read().lease_until
    }

    pub(crate) fn set_lease(&self, until: Time) {
        self.state.write().lease_until = until;
    }

    pub(crate) fn take_used(&self) -> bool {
        self.used.swap(false, Ordering::Relaxed)
    }
}

/// The open gates of a node.
#[derive(Default)]
pub struct Gates(RwLock<FxHashMap<RangeId, Arc<Gate>>>);

impl Gates {
    pub fn get(&self, range: RangeId) -> Option<Arc<Gate>> {
        self.0.read().get(&range).cloned()
    }

    pub(crate) fn open(&self, standing: Standing, now: Time) -> Arc<Gate> {
        let range = standing.descriptor.id;
        let state = RwLock::new(State { standing, lease_until: Time::ZERO, generation: 0 });
        let gate = Arc::new(Gate { state, used: AtomicBool::new(false), opened_at: now });
        self.0.write().insert(range, gate.clone());
        gate
    }

    pub(crate) fn close(&self, range: RangeId) {
        if let Some(gate) = self.0.write().remove(&range) {
            let mut state = gate.state.write();
            state.lease_until = Time::ZERO;
            state.generation += 1;
        }
    }
}
