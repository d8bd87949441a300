//! The hub reads each change to the store once, and wakes the watches whose range holds the changed key. It knows only
//! the *parked* watches, which are those that have caught up and wait for a change.

use std::collections::VecDeque;
use std::sync::Arc;

use actors::Node;
use kv::{ChangeCursor, KeyRange, Revision, Store, WatchFilter};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::intervals::{IntervalId, Intervals};

/// The registry of parked watches, which have caught up and wait for a key in their range to change. Calls that wait
/// for a lock or observe an election register here too.
pub(crate) struct Hub {
    node: Node,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// How far the hub has read the store's changes. For each change before this position, the hub has woken the
    /// watches on its key.
    scanned: ChangeCursor,
    /// Copies of the store from just before compactions, oldest first. They hold changes that the hub may not have read
    /// yet and that the current store has discarded.
    earlier: VecDeque<Store>,
    /// The watches that wait for a change, by key range. Each has its stream's inbox, its watch id, and the unique
    /// number of this registration.
    parked: Intervals<(Arc<Inbox>, i64, u64)>,
    /// How many times a watch has been registered to wait for a change. The count gives each registration a unique
    /// number.
    parkings: u64,
}

/// The list through which the hub tells a stream which of the stream's watches have changes to read. The hub
/// unregisters a watch when it adds an entry for it, which bounds the list.
#[derive(Default)]
pub(crate) struct Inbox {
    pub woken: Mutex<Vec<Wakeup>>,
    pub notify: Notify,
}

/// Tells a stream that one of its waiting watches may have events to read.
pub(crate) struct Wakeup {
    pub watch: i64,
    /// The number of the watch's registration in the hub. The hub has removed that registration.
    pub parking: u64,
    /// The revision to read from. No change to the watch's keys lies between its registration and this revision.
    pub from: Revision,
}

/// The registration of a watch that waits in the hub for a change. Dropping it removes the watch from the hub.
pub(crate) struct Parking {
    hub: Arc<Hub>,
    id: Option<IntervalId>,
}

impl Parking {
    /// Whether `woken` is for this registration, and not for that of an earlier watch with the same id. If so, the hub
    /// has already removed the registration, and dropping `self` does nothing more.
    pub fn is_ended_by(&mut self, woken: &Wakeup) -> bool {
        self.id.take_if(|id| id.1 == woken.parking).is_some()
    }
}

impl Drop for Parking {
    fn drop(&mut self) {
        if let Some(id) = &self.id {
            self.hub.state.lock().parked.remove(id);
        }
    }
}

impl State {
    /// Wakes and removes the watches whose range holds `key`, or all watches if `key` is `None`.
    fn wake(&mut self, key: Option<&[u8]>, from: Revision) {
        self.parked.take(key, &mut |(inbox, watch, parking)| {
            inbox.woken.lock().push(Wakeup { watch, parking, from });
            inbox.notify.notify_one();
        });
    }

    /// Reads a bounded number of changes from `store`, and wakes the watches that they concern.
    fn step(&mut self, store: &Store) {
        let scanned = self.scanned;
        if !self.parked.is_empty() {
            match store.changed_keys(scanned, |key, revision| self.wake(Some(key), revision)) {
                Ok(reached) => return self.scanned = scanned.max(reached),
                // The store no longer has some changes that the hub has not read, as happens when a snapshot is
                // installed. Wake all watches, so that each finds out whether it needed those changes.
                Err(_) => self.wake(None, scanned.revision + 1),
            }
        }
        self.scanned = scanned.max(ChangeCursor::after(store.revision()));
    }
}

impl Hub {
    pub fn new(node: Node) -> Arc<Self> {
        Arc::new(Self { node, state: Mutex::default() })
    }

    /// Reads the store's changes as they are applied. It runs until the future is dropped.
    pub async fn run(self: Arc<Self>) {
        loop {
            self.node.feed().changed().await;
            self.catch_up().await;
        }
    }

    /// Returns once the hub has read every change that was applied before this call, and has woken the watches
    /// concerned.
    pub(crate) async fn catch_up(&self) {
        let revision = self.node.store().revision();
        while self.advance() < revision {
            tokio::task::yield_now().await;
        }
    }

    /// Reads a bounded number of changes and wakes their watches. The copies of the store from before compactions
    /// (`earlier`) are read first. Returns the last revision that has been read completely, or `Revision::MIN` while
    /// such copies remain.
    fn advance(&self) -> Revision {
        // Lock the store before reading the feed. For every compaction that the locked store has applied, the feed then
        // already holds the copy of the store from before that compaction.
        let store = self.node.store();
        let state = &mut *self.state.lock();
        if state.earlier.is_empty() {
            state.earlier = self.node.feed().take_states().into();
        }
        match state.earlier.pop_front() {
            Some(earlier) if state.scanned.revision < earlier.revision() => {
                state.step(&earlier);
                state.earlier.push_front(earlier);
            }
            // This copy may be the last owner of many compacted records, so it is freed on a blocking thread.
            Some(earlier) => drop(tokio::task::spawn_blocking(move || drop(earlier))),
            None if state.scanned.revision < store.revision() => state.step(&store),
            None => {}
        }
        if state.earlier.is_empty() { state.scanned.revision } else { Revision::MIN }
    }

    /// Registers a watch that has read through revision `seen`, to be woken by the next change to `keys`. Returns
    /// `None` if the hub has already read past `seen`, because the watch could then miss a change. The watch must read
    /// on and try again.
    pub(crate) fn park(
        self: &Arc<Self>,
        keys: &KeyRange,
        seen: Revision,
        inbox: &Arc<Inbox>,
        watch: i64,
    ) -> Option<Parking> {
        let mut state = self.state.lock();
        if ChangeCursor::after(seen) < state.scanned {
            return None;
        }
        if state.parked.is_empty() {
            state.scanned = ChangeCursor::after(seen);
        }
        state.parkings += 1;
        let number = state.parkings;
        Some(Parking { hub: self.clone(), id: Some(state.parked.insert(keys, number, (inbox.clone(), watch, number))) })
    }

    /// Waits for the first change to `keys` after revision `seen`, and returns its revision. The caller must hold an
    /// [`actors::Subscription`] to the store's changes.
    ///
    /// In two cases the returned revision may not have changed `keys`. If the changes after `seen` are compacted, the
    /// result is the current revision. A revision with very many changes is returned without being searched.
    pub async fn next_change(self: &Arc<Self>, keys: KeyRange, mut seen: Revision) -> Revision {
        let (filter, inbox) = (WatchFilter { keys, ..WatchFilter::default() }, Arc::new(Inbox::default()));
        loop {
            let parking = {
                let store = self.node.store();
                if let Some(bulk) = store.long_step(&filter, seen + 1, Revision::MAX) {
                    return bulk;
                }
                let Ok((events, reached)) = store.events(&filter, seen + 1, Revision::MAX) else {
                    return store.revision();
                };
                if let Some(event) = events.first() {
                    return event.change.mod_revision;
                }
                seen = reached;
                (seen == store.revision()).then(|| self.park(&filter.keys, seen, &inbox, 0)).flatten()
            };
            match parking {
                Some(_parking) => inbox.notify.notified().await,
                None => tokio::task::yield_now().await,
            }
            seen = inbox.woken.lock().pop().map_or(seen, |woken| seen.max(woken.from - 1));
        }
    }
}
