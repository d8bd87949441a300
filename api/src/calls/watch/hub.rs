//! Reads each change once, and wakes the parked watches that it concerns.

use std::collections::VecDeque;
use std::sync::Arc;

use actors::Node;
use kv::{Interest, KeyRange, Place, Revision, Store};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::intervals::{IntervalId, Intervals};

pub(crate) struct Hub {
    node: Node,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// No parked watch has missed anything up to here.
    scanned: Place,
    /// States from just before compactions, which hold changes that the store has forgotten. The oldest is first.
    earlier: VecDeque<Store>,
    parked: Intervals<(Arc<Inbox>, i64, u64)>,
    parkings: u64,
}

/// Where a stream learns which of its watches were woken. Each parking adds at most one.
#[derive(Default)]
pub(crate) struct Inbox {
    pub woken: Mutex<Vec<Wakeup>>,
    pub notify: Notify,
}

pub(crate) struct Wakeup {
    pub watch: i64,
    pub parking: u64,
    /// Nothing before this concerns the watch.
    pub from: Revision,
}

/// A watch's place in the hub, which it leaves when this is dropped.
pub(crate) struct Parking {
    hub: Arc<Hub>,
    id: Option<IntervalId>,
}

impl Parking {
    /// Whether `woken` ended this parking, and not that of an earlier watch with the same id.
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
    fn wake(&mut self, key: Option<&[u8]>, from: Revision) {
        self.parked.take(key, &mut |(inbox, watch, parking)| {
            inbox.woken.lock().push(Wakeup { watch, parking, from });
            inbox.notify.notify_one();
        });
    }

    /// Reads a bounded number of changes.
    fn step(&mut self, store: &Store) {
        let scanned = self.scanned;
        if !self.parked.is_empty() {
            match store.changed_keys(scanned, |key, revision| self.wake(Some(key), revision)) {
                Ok(reached) => return self.scanned = scanned.max(reached),
                // A snapshot has skipped changes. Each watch finds out for itself whether it needed them.
                Err(_) => self.wake(None, scanned.revision + 1),
            }
        }
        self.scanned = scanned.max(Place::after(store.revision()));
    }
}

impl Hub {
    pub fn new(node: Node) -> Arc<Self> {
        Arc::new(Self { node, state: Mutex::default() })
    }

    pub async fn run(self: Arc<Self>) {
        loop {
            self.node.feed().moved().await;
            self.catch_up().await;
        }
    }

    /// Returns once every watch is woken that a change before the call concerns.
    pub(crate) async fn catch_up(&self) {
        let revision = self.node.store().revision();
        while self.advance() < revision {
            tokio::task::yield_now().await;
        }
    }

    /// Takes a step. Returns the last revision that has been read whole, once no earlier state is left.
    fn advance(&self) -> Revision {
        // The store first: then every compaction that it has seen has left its earlier state in the feed.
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
            // It may be the last holder of much that a compaction has freed.
            Some(earlier) => drop(tokio::task::spawn_blocking(move || drop(earlier))),
            None if state.scanned.revision < store.revision() => state.step(&store),
            None => {}
        }
        if state.earlier.is_empty() { state.scanned.revision } else { Revision::MIN }
    }

    /// Parks a watch that has read through `seen`, unless the hub is further on: then it must read more first.
    pub(crate) fn park(
        self: &Arc<Self>,
        keys: &KeyRange,
        seen: Revision,
        inbox: &Arc<Inbox>,
        watch: i64,
    ) -> Option<Parking> {
        let mut state = self.state.lock();
        if Place::after(seen) < state.scanned {
            return None;
        }
        if state.parked.is_empty() {
            state.scanned = Place::after(seen);
        }
        state.parkings += 1;
        let number = state.parkings;
        Some(Parking { hub: self.clone(), id: Some(state.parked.insert(keys, number, (inbox.clone(), watch, number))) })
    }

    /// Waits for the first change to `keys` after `seen`. If that may be compacted, it gives the latest revision, and
    /// it gives a revision of very many changes without looking into it.
    /// The caller holds a subscription to the feed.
    pub async fn next_change(self: &Arc<Self>, keys: KeyRange, mut seen: Revision) -> Revision {
        let (interest, inbox) = (Interest { keys, ..Interest::default() }, Arc::new(Inbox::default()));
        loop {
            let parking = {
                let store = self.node.store();
                if let Some(bulk) = store.long_step(&interest, seen + 1, Revision::MAX) {
                    return bulk;
                }
                let Ok((events, reached)) = store.events(&interest, seen + 1, Revision::MAX) else {
                    return store.revision();
                };
                if let Some(event) = events.first() {
                    return event.change.mod_revision;
                }
                seen = reached;
                (seen == store.revision()).then(|| self.park(&interest.keys, seen, &inbox, 0)).flatten()
            };
            match parking {
                Some(_parking) => inbox.notify.notified().await,
                None => tokio::task::yield_now().await,
            }
            seen = inbox.woken.lock().pop().map_or(seen, |woken| seen.max(woken.from - 1));
        }
    }
}
