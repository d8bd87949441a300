//! Tells the readers of changes that the store has moved on. With no reader, it costs the applier one atomic load.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

/// Past this many, readers that are behind learn only that they were compacted.
const KEPT_STATES: usize = 8;

#[derive(Default)]
pub struct Feed {
    readers: Arc<()>,
    moved: Notify,
    before_compactions: Mutex<Vec<kv::Store>>,
}

/// The feed runs while one of these exists.
pub struct Subscription {
    _reader: Arc<()>,
}

impl Feed {
    pub fn subscribe(&self) -> Subscription {
        Subscription { _reader: self.readers.clone() }
    }

    /// Resolves if the store has moved since it last did. It is for one task.
    pub async fn moved(&self) {
        self.moved.notified().await;
    }

    /// The states just before recent compactions, oldest first. They show which keys the forgotten changes touched.
    pub fn take_states(&self) -> Vec<kv::Store> {
        std::mem::take(&mut self.before_compactions.lock())
    }

    fn is_read(&self) -> bool {
        Arc::strong_count(&self.readers) > 1
    }

    pub(crate) fn announce(&self) {
        if self.is_read() {
            self.moved.notify_one();
        }
    }

    pub(crate) fn before_compaction(&self, store: &kv::Store) {
        let mut states = self.before_compactions.lock();
        if self.is_read() && states.len() < KEPT_STATES {
            states.push(store.clone());
            self.moved.notify_one();
        }
    }
}
