//! Shares encoded events among watches. A *batch* holds the events that a watch reads from the store at once. Watches
//! that read the same events share one batch. A batch is encoded only once, in *pieces* of about 32 KiB.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use kv::{Event, Revision, ValueError, Wait, WatchFilter};
use parking_lot::Mutex;
use tokio::sync::SetOnce;

use crate::budget::{Budget, Charge, charged};
use crate::calls::lazy_responses;
use crate::calls::scans::{ScanLength, Scans};
use crate::encoding::{BackgroundDropVec, Element, Encoder, Field, Format, LazyResponse, PIECE_BYTES};
use crate::errors::Error;
use crate::proto::WatchResponse;

const EVENTS: Field = Field(11, "events");

/// The most bytes that a record takes in protobuf, apart from its key and value.
const RECORD_BYTES: usize = 64;
/// Events of up to this total size are not shared among watches, because encoding them again costs less than a cache
/// lookup. They also fit in the smallest response fragment, so they never have to be split.
const SHARED_BYTES: usize = 512;
/// The most bytes of recent event batches that stay cached when no watch uses them. They serve watches that read the
/// same events a moment later.
const RECENT_BYTES: usize = 8 << 20;

/// Identifies a batch in the cache.
#[derive(PartialEq, Eq, Hash)]
enum Key {
    /// The memory addresses of each event's new and previous record. The batch keeps those records alive, so the
    /// addresses cannot be reused while it exists.
    Events(Vec<(usize, usize)>),
    /// The events of a *bulk revision*, which is one revision with very many changes, for the watches with this filter.
    Bulk(WatchFilter, Revision),
}

/// Holds a batch of events once it has been read from the store. Several watches can wait on one slot.
type Slot = SetOnce<Result<Batch, Error>>;

/// Creates batches of watch events, and finds existing batches so that watches can share them.
pub(crate) struct Batches {
    budget: Arc<Budget>,
    scans: Scans,
    /// The most bytes of events in one response, for a watch that asked for fragments.
    fragment_bytes: usize,
    cache: Mutex<Cache>,
}

#[derive(Default)]
struct Cache {
    /// Every batch that is in use or in `recent`.
    slots: HashMap<Key, Weak<Slot>>,
    /// The newest batches with their sizes, oldest first. This list keeps batches of up to [`RECENT_BYTES`] in total
    /// alive when no watch uses them.
    recent: VecDeque<(Arc<Slot>, usize)>,
    recent_bytes: usize,
}

/// A list of watch events, divided into pieces of about 32 KiB that are encoded on demand.
struct Batch {
    events: BackgroundDropVec<Event>,
    /// For each separately encoded piece of the batch, the indexes of its events and their length in protobuf.
    pieces: Vec<(Range<usize>, usize)>,
    /// The length of all the events in protobuf.
    length: usize,
    /// The bytes of memory that the list of events takes.
    held: usize,
    /// How many watches have started to send this batch.
    senders: AtomicUsize,
    encoded: Mutex<Encoded>,
    budget: Arc<Budget>,
    _charge: Charge,
}

/// The pieces of one event batch that have already been encoded, by wire format and piece number.
#[derive(Default)]
struct Encoded {
    pieces: HashMap<(Format, usize), Bytes>,
    /// The keys of `pieces`, oldest first.
    order: VecDeque<(Format, usize)>,
    /// Whether a watch has asked for an encoded piece since the last call of [`Batch::drop_pieces_if_idle`].
    is_in_use: bool,
}

impl Batch {
    fn new(events: Vec<Event>, fragment_bytes: usize, budget: Arc<Budget>) -> Self {
        let mut pieces: Vec<(Range<usize>, usize)> = Vec::new();
        for (index, event) in events.iter().enumerate() {
            let length = EVENTS.length(lazy_responses::event(event).length);
            match pieces.last_mut().filter(|(_, bytes)| bytes + length <= PIECE_BYTES.min(fragment_bytes)) {
                Some((events, bytes)) => (events.end, *bytes) = (index + 1, *bytes + length),
                None => pieces.push((index..index + 1, length)),
            }
        }
        let (length, held) = (pieces.iter().map(|piece| piece.1).sum(), events.capacity() * size_of::<Event>());
        let (senders, encoded) = Default::default();
        let _charge = budget.charge(held);
        Self { events: BackgroundDropVec(events), pieces, length, held, senders, encoded, budget, _charge }
    }

    /// Drops the cached encodings of this batch's events, unless a watch has asked for one since the last call.
    fn drop_pieces_if_idle(&self) {
        if let Some(mut encoded) = self.encoded.try_lock()
            && !std::mem::take(&mut encoded.is_in_use)
        {
            *encoded = Encoded::default();
        }
    }

    /// Returns the events of piece `number` of this batch, encoded in `format`. The encoding is cached for other
    /// watches.
    fn piece(&self, format: Format, number: usize, wait: Wait) -> Result<Bytes, ValueError> {
        let events = &self.events[self.pieces[number].0.clone()];
        let encode = || Encoder::elements(format, EVENTS, events.iter().map(lazy_responses::event), wait);
        // Threads that serve clients take the lock too, so it must not be held while waiting for the disk.
        let read_from_disk = (wait == Wait::ForDisk).then(|| {
            let upcoming = self.events[self.pieces[number].0.start..].iter();
            kv::prefetch(upcoming.flat_map(|event| [Some(&event.change), event.previous.as_ref()]).flatten());
            encode()
        });
        // The lock is held during encoding, so that a watch on another thread waits for the piece instead of encoding
        // it again.
        let Encoded { pieces, order, is_in_use } = &mut *self.encoded.lock();
        *is_in_use = true;
        if let Some(piece) = pieces.get(&(format, number)) {
            return Ok(piece.clone());
        }
        let mut bytes = read_from_disk.unwrap_or_else(encode)?;
        bytes.shrink_to_fit();
        let charge = self.budget.charge(bytes.len());
        let piece = charged(bytes.into(), [charge]);
        let may_be_wanted = self.length <= RECENT_BYTES || self.senders.load(Ordering::Relaxed) > 1;
        // If a quarter or more of the memory budget is in use, or no other watch is likely to want these events, shrink
        // the cache: each newly encoded piece evicts the two oldest.
        let dropped = if may_be_wanted && self.budget.is_usage_below_fraction(1, 4) { 0 } else { order.len().min(2) };
        order.drain(..dropped).for_each(|oldest| drop(pieces.remove(&oldest)));
        order.push_back((format, number));
        pieces.insert((format, number), piece.clone());
        Ok(piece)
    }
}

/// An iterator over the responses that carry one batch of events to one watch.
pub(crate) struct Responses {
    /// The fields that every response has, apart from its events.
    head: WatchResponse,
    slot: Arc<Slot>,
    next_piece: usize,
    max_bytes: usize,
    /// Whether reading the batch already waited for space in the memory budget for responses. If so, the responses do
    /// not wait again.
    waited_for_budget: bool,
}

fn batch_in(slot: &Slot) -> Option<&Batch> {
    slot.get()?.as_ref().ok()
}

impl Responses {
    pub fn is_empty(&self) -> bool {
        batch_in(&self.slot).is_none_or(|batch| batch.events.is_empty())
    }
}

impl Iterator for Responses {
    type Item = LazyResponse;

    fn next(&mut self) -> Option<LazyResponse> {
        let (batch, first) = (batch_in(&self.slot)?, self.next_piece);
        let mut length = batch.pieces.get(first)?.1;
        self.next_piece += 1;
        while let Some((_, more)) =
            batch.pieces.get(self.next_piece).filter(|(_, more)| length + more <= self.max_bytes)
        {
            (self.next_piece, length) = (self.next_piece + 1, length + more);
        }
        let head = WatchResponse { fragment: self.next_piece < batch.pieces.len(), ..self.head.clone() };
        let share = batch.held / Arc::strong_count(&self.slot);
        let (slot, mut numbers) = (self.slot.clone(), first..self.next_piece);
        let pieces = move |format, wait| {
            let Some(batch) = batch_in(&slot).filter(|_| !numbers.is_empty()) else { return Ok(None) };
            let piece = batch.piece(format, numbers.start, wait)?;
            numbers.start += 1;
            Ok(Some(Element::Encoded(piece)))
        };
        let response = LazyResponse::from(head).read_at(batch.events[0].change.mod_revision);
        let response = if self.waited_for_budget { response.charged_to(&batch.budget) } else { response };
        Some(response.with_elements(EVENTS, length, share, pieces))
    }
}

impl Batches {
    pub fn new(budget: Arc<Budget>, scans: Scans, fragment_bytes: usize) -> Self {
        Self { budget, scans, fragment_bytes, cache: Mutex::default() }
    }

    /// Returns a single response that holds `events`, if they are too small to be worth sharing.
    pub(crate) fn unshared_response(head: &WatchResponse, events: &[Event]) -> Option<LazyResponse> {
        let records = events.iter().flat_map(|event| [Some(&event.change), event.previous.as_ref()]).flatten();
        let bytes: usize = records.map(|record| record.key.len() + record.value_len() + RECORD_BYTES).sum();
        let messages = || events.iter().map(lazy_responses::event).collect();
        (bytes <= SHARED_BYTES).then(|| LazyResponse::from(head.clone()).with_messages(EVENTS, messages()))
    }

    /// Returns the responses for events that the watch has read itself. It reuses a cached batch of the same events, if
    /// there is one.
    pub(crate) fn for_events(&self, head: WatchResponse, events: Vec<Event>, fragments: bool) -> Responses {
        let address = |record| Arc::as_ptr(record) as usize;
        let key =
            events.iter().map(|event| (address(&event.change), event.previous.as_ref().map_or(0, address))).collect();
        let mut cache = self.cache.lock();
        let slot = cache.slots.get(&Key::Events(Vec::clone(&key))).and_then(Weak::upgrade).unwrap_or_else(|| {
            let batch = Batch::new(events, self.fragment_bytes, self.budget.clone());
            let (bytes, slot) = (batch.length + batch.held, Arc::new(Slot::new_with(Some(Ok(batch)))));
            cache.slots.insert(Key::Events(key), Arc::downgrade(&slot));
            cache.recent.push_back((slot.clone(), bytes));
            cache.recent_bytes += bytes;
            while cache.recent_bytes > RECENT_BYTES
                && let Some((_, bytes)) = cache.recent.pop_front()
            {
                cache.recent_bytes -= bytes;
            }
            slot
        });
        self.responses(head, slot, fragments, false)
    }

    /// Returns the responses for one revision with very many changes. A blocking thread reads that revision once for
    /// all watches with the same range and filters.
    pub(crate) async fn for_bulk_revision(
        &self,
        head: WatchResponse,
        filter: &WatchFilter,
        revision: Revision,
        fragments: bool,
    ) -> Result<Responses, Error> {
        let slot = {
            let mut cache = self.cache.lock();
            let entry = cache.slots.entry(Key::Bulk(filter.clone(), revision)).or_default();
            entry.upgrade().unwrap_or_else(|| {
                let slot = Arc::new(Slot::new());
                *entry = Arc::downgrade(&slot);
                self.fill(entry.clone(), filter.clone(), revision);
                slot
            })
        };
        slot.wait().await.as_ref().map_err(|error| *error)?;
        Ok(self.responses(head, slot, fragments, true))
    }

    /// Reads the events of a revision with very many changes into `slot`. A separate task does this, because the watch
    /// that asked first may stall or be cancelled while other watches wait.
    fn fill(&self, slot: Weak<Slot>, filter: WatchFilter, revision: Revision) {
        let (fragment_bytes, budget, wanted) = (self.fragment_bytes, self.budget.clone(), slot.clone());
        let batch = self.scans.run(ScanLength::Long, Some(budget.clone()), move |store| {
            if wanted.strong_count() == 0 {
                return Err(Error::Stopped);
            }
            let (mut events, _) = store.events(&filter, revision, revision)?;
            events.shrink_to_fit();
            Ok(Batch::new(events, fragment_bytes, budget))
        });
        tokio::spawn(async move {
            let batch = batch.await;
            if let Some(slot) = slot.upgrade() {
                let _ = slot.set(batch);
            }
        });
    }

    fn responses(&self, head: WatchResponse, slot: Arc<Slot>, fragments: bool, waited_for_budget: bool) -> Responses {
        batch_in(&slot).inspect(|batch| _ = batch.senders.fetch_add(1, Ordering::Relaxed));
        let max_bytes = if fragments { self.fragment_bytes } else { usize::MAX };
        Responses { head, slot, next_piece: 0, max_bytes, waited_for_budget }
    }

    /// Empties the list of recent batches, and drops the cached encodings of each batch that no watch has read since
    /// the last call. A background task calls this periodically.
    pub fn trim_caches(&self) {
        let cache = &mut *self.cache.lock();
        (cache.recent, cache.recent_bytes) = Default::default();
        cache.slots.retain(|_, slot| slot.strong_count() > 0);
        for slot in cache.slots.values().filter_map(Weak::upgrade) {
            batch_in(&slot).into_iter().for_each(Batch::drop_pieces_if_idle);
        }
    }
}

#[cfg(test)]
mod tests {
    use kv::{Command, KeyRange, Store};

    use super::*;

    #[test]
    fn a_piece_is_cached_while_the_budget_allows_and_is_dropped_when_idle() {
        let mut store = Store::default();
        (0..4).for_each(|key| drop(store.apply(&Command::put(vec![key].into(), vec![7; 20_000].into()).encode())));
        let everything = WatchFilter { keys: KeyRange::onward(Bytes::new()), ..WatchFilter::default() };
        let (events, _) = store.events(&everything, 1, Revision::MAX).unwrap();
        for (limit, is_kept) in [(1 << 20, true), (50_000, false)] {
            let budget = Budget::new(limit);
            let batch = Batch::new(events.clone(), usize::MAX, budget.clone());
            let first = batch.piece(Format::Json, 0, Wait::Never).unwrap();
            (1..4).for_each(|number| drop(batch.piece(Format::Json, number, Wait::Never)));
            let again = batch.piece(Format::Json, 0, Wait::Never).unwrap();
            assert!(first == again && (first.as_ptr() == again.as_ptr()) == is_kept);
            (0..2).for_each(|_| batch.drop_pieces_if_idle());
            assert_eq!(budget.used() - batch.held, first.len() * if is_kept { 1 } else { 2 });
        }
    }
}
