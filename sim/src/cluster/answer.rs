//! The place where a reply will arrive.

use std::sync::{Arc, OnceLock};

use flotilla_raftstore::Reply;

pub struct Answer<T>(Arc<OnceLock<T>>);

impl<T: Send + Sync + 'static> Answer<T> {
    pub(crate) fn expect() -> (Reply<T>, Self) {
        let slot = Arc::new(OnceLock::new());
        let answer = Self(slot.clone());
        (Box::new(move |value| drop(slot.set(value))), answer)
    }
}

impl<T: Clone> Answer<T> {
    /// `None` while it is still to come, and `Some(None)` if the node died first.
    pub fn peek(&self) -> Option<Option<T>> {
        (Arc::strong_count(&self.0) == 1).then(|| self.0.get().cloned())
    }
}
