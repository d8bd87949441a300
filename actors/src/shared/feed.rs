//! Notifies the task that serves watches when the store has changed. While nothing is subscribed, a notification costs
//! the applier one atomic load.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

/// How many copies of the store from just before a compaction are kept for the watches. If more compactions happen
/// before the copies are taken, a watch that is behind learns only that its revision was compacted.
const KEPT_STATES: usize = 8;

/// The applier's notifications to the task that serves watches.
#[derive(Default)]
pub struct Feed {
    /// Each [`Subscription`] holds a clone, so the reference count shows whether anything is subscribed.
    readers: Arc<()>,
    changed: Notify,
    before_compactions: Mutex<Vec<kv::Store>>,
}

/// Keeps the feed active. The applier sends notifications only while at least one subscription exists.
pub struct Subscription {
    _reader: Arc<()>,
}

impl Feed {
    pub fn subscribe(&self) -> Subscription {
        Subscription { _reader: self.readers.clone() }
    }

    /// Resolves once the store has changed since this method last resolved. Only one task may wait on it.
    pub async fn changed(&self) {
        self.changed.notified().await;
    }

    /// Takes the copies of the store from just before recent compactions, oldest first. They show which keys the
    /// compacted changes touched.
    pub fn take_states(&self) -> Vec<kv::Store> {
        std::mem::take(&mut self.before_compactions.lock())
    }

    fn is_read(&self) -> bool {
        Arc::strong_count(&self.readers) > 1
    }

    pub(crate) fn announce(&self) {
        if self.is_read() {
            self.changed.notify_one();
        }
    }

    pub(crate) fn before_compaction(&self, store: &kv::Store) {
        let mut states = self.before_compactions.lock();
        if self.is_read() && states.len() < KEPT_STATES {
            states.push(store.clone());
            self.changed.notify_one();
        }
    }
}
