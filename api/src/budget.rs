//! Memory budgets, in bytes. A member has one budget for requests and one for responses.
//!
//! The limits on connections, streams and message size, multiplied together, allow more memory than any machine has. So
//! the memory that a request or response holds is *charged* to a [`Budget`]: its bytes count as used until a [`Charge`]
//! guard is dropped. While a budget is exhausted, large messages wait or are refused, and small ones still pass.
//!
//! Each connection has an [`Account`] of the memory that it holds. Once a second the listener runs a *review*
//! ([`Budget::review`]), which picks the stalled connections that keep a budget exhausted, and closes them.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use kv::Revision;
use parking_lot::Mutex;
use tokio::sync::Notify;

/// A connection counts as stalled if, at its recent transfer rate, it would need more than this many review intervals
/// to free the memory that it holds. A review is the search for stalled connections that runs once a second.
const STALLED_REVIEWS: usize = 8;

/// A connection that holds no more than the budget's limit divided by this number is too small to be closed as stalled,
/// until [`FUTILE_REVIEWS`] applies.
const NEGLIGIBLE_PART: usize = 16_384;
/// If the budget has been exhausted at more than this many consecutive reviews (the once-a-second searches for stalled
/// connections), closing the largest connections has not helped. Stalled connections are then closed however little
/// memory they hold.
const FUTILE_REVIEWS: usize = 10;

/// A limit on memory that all client connections share.
pub(crate) struct Budget {
    limit: usize,
    used: AtomicUsize,
    /// Wakes the tasks that wait for memory when `used` falls below `limit`.
    freed: Notify,
    /// Whether any work had to wait or was refused for lack of memory since the last call of [`Budget::review`].
    was_exhausted: AtomicBool,
    /// How many consecutive calls of [`Budget::review`] have found the budget exhausted.
    exhausted_reviews: AtomicUsize,
    pins: Mutex<Pins>,
}

/// Tracks the large responses that are being sent and that may keep compacted records of the store in memory.
#[derive(Default)]
struct Pins {
    all: Vec<Weak<RecordPin>>,
    /// The latest known value of [`kv::Store::freed`], the total bytes that compactions have freed. Each new
    /// [`RecordPin`] copies it as its baseline, so that a response is charged only for the records that were freed
    /// after it began.
    freed: u64,
}

/// Tracks how much of a budget one connection holds, and how fast the connection makes progress.
pub(crate) struct Account {
    pub budget: Arc<Budget>,
    /// The bytes that the connection holds now.
    held: AtomicUsize,
    /// The bytes that the connection held at the last call of [`Budget::review`].
    held_before: AtomicUsize,
    /// The bytes that the connection has sent or received since the last call of [`Budget::review`].
    transferred: AtomicUsize,
    /// How many of the connection's streams are waiting for their thread to schedule them. While any is, the connection
    /// does not count as stalled.
    turn_waits: AtomicUsize,
}

/// Marks a stream as waiting in its thread's queue for long work ([`crate::turns`]). That delay is caused by this
/// member and not by the client, so the connection does not count as stalled while this guard exists.
pub(crate) struct TurnWait(Arc<Account>);

/// A number of bytes that is counted against a budget, an account or both, until this guard is dropped.
pub(crate) struct Charge {
    budget: Option<Arc<Budget>>,
    account: Option<Arc<Account>>,
    bytes: usize,
}

/// Accounts for the store's records that a response points to, and so *pins* in memory, while it is being sent.
///
/// The records cost no extra memory while the store holds them too. After a compaction past their revision, only the
/// response may keep them alive, so they start to count against the budget. Responses may share records. All pins
/// together therefore count for no more bytes than the store has freed since the oldest of those pins was made.
pub(crate) struct RecordPin {
    /// The revision at which the records were read.
    revision: Revision,
    /// The response's size in bytes. The records that the response keeps alive never count for more than this against
    /// the memory budget.
    bytes: usize,
    /// The total bytes that the store had freed after compactions when the response started to be sent.
    freed_before: u64,
    /// The bytes that currently count against the memory budget for the compacted records that the response keeps
    /// alive.
    share: Mutex<Charge>,
}

impl Budget {
    pub fn new(limit: usize) -> Arc<Self> {
        let (used, freed, was_exhausted, exhausted_reviews, pins) = Default::default();
        Arc::new(Self { limit, used, freed, was_exhausted, exhausted_reviews, pins })
    }

    pub fn used(&self) -> usize {
        self.used.load(SeqCst)
    }

    /// Returns whether less than `numerator / denominator` of the budget is in use. Optional uses of memory, such as
    /// caches, check this first.
    pub fn is_usage_below_fraction(&self, numerator: usize, denominator: usize) -> bool {
        self.used() < self.limit / denominator * numerator
    }

    /// Returns whether any of the budget is free. Returning false also flags the budget as exhausted, which lets
    /// [`Self::review`] close stalled connections. So call this only for work that will then wait or be refused.
    pub fn has_free_memory(&self) -> bool {
        let has_free_memory = self.used() < self.limit;
        if !has_free_memory {
            self.was_exhausted.store(true, Relaxed);
        }
        has_free_memory
    }

    /// Waits until some of the budget is free. This reserves nothing: the caller adds its memory to the budget
    /// afterwards. Each thread can therefore start one more allocation that takes the budget over its limit.
    pub async fn until_free_memory(&self) {
        loop {
            let freed = self.freed.notified();
            if self.has_free_memory() {
                return;
            }
            freed.await;
        }
    }

    /// Opens an empty account for a new connection.
    pub fn account(self: &Arc<Self>) -> Arc<Account> {
        let (held, held_before, transferred, turn_waits) = Default::default();
        Arc::new(Account { budget: self.clone(), held, held_before, transferred, turn_waits })
    }

    /// Counts `bytes` against the budget until the returned guard is dropped. The bytes belong to no connection's
    /// account.
    pub fn charge(self: &Arc<Self>, bytes: usize) -> Charge {
        Charge::new(Some(self.clone()), None, bytes)
    }

    /// Charges the budget for the records that compaction has dropped from the store, but that an unfinished response
    /// still keeps in memory. Call this periodically.
    ///
    /// `compacted` is the store's compaction revision. `freed` is the total size of the records that compaction has
    /// dropped since the store was loaded, from [`kv::Store::freed`].
    pub fn on_compacted(&self, compacted: Revision, freed: u64) {
        let pins = &mut *self.pins.lock();
        pins.all.retain(|pin| pin.strong_count() > 0);
        let passed: Vec<_> = pins.all.iter().filter_map(Weak::upgrade).filter(|pin| pin.revision < compacted).collect();
        // `freed` restarts at zero when a snapshot from a peer replaces the store. The new store holds none of the old
        // records, so a response from before the snapshot counts with its full size.
        let since = |pin: &RecordPin| freed.checked_sub(pin.freed_before).map_or(usize::MAX, |bytes| bytes as usize);
        let wanted: usize = passed.iter().map(|pin| pin.bytes.min(since(pin))).sum();
        let total = passed.iter().map(|pin| since(pin)).max().unwrap_or(0).min(wanted);
        // Divide the total among the responses, in proportion to what each would count for if it shared no records.
        for pin in passed {
            pin.share.lock().resize((pin.bytes.min(since(&pin)) as f64 * total as f64 / wanted.max(1) as f64) as usize);
        }
        pins.freed = freed;
    }

    /// Picks the connections to close in order to free memory, and returns the `T` that came with each one's account.
    /// Call this at regular intervals, with the accounts of all connections.
    ///
    /// The list is empty unless the budget was exhausted at some time since the last call. Otherwise it has the stalled
    /// connections, starting with the one that holds most, and only as many as are needed to leave a quarter of the
    /// budget free.
    pub fn review<'a, T>(&self, accounts: impl Iterator<Item = (&'a Account, T)>) -> Vec<T> {
        let mut used = self.used();
        let is_exhausted = self.was_exhausted.swap(false, Relaxed) || used >= self.limit;
        let reviews = if is_exhausted { self.exhausted_reviews.load(Relaxed) + 1 } else { 0 };
        self.exhausted_reviews.store(reviews, Relaxed);
        let negligible = if reviews > FUTILE_REVIEWS { 0 } else { self.limit / NEGLIGIBLE_PART };
        let mut stalled: Vec<_> =
            accounts.filter_map(|(account, owner)| Some((account.stalled(negligible)?, owner))).collect();
        if !is_exhausted {
            return Vec::new();
        }
        stalled.sort_by_key(|&(held, _)| std::cmp::Reverse(held));
        let needed = stalled.into_iter().take_while(|&(held, _)| {
            let is_needed = used > self.limit / 4 * 3;
            used = used.saturating_sub(held);
            is_needed
        });
        needed.map(|(_, owner)| owner).collect()
    }
}

impl Account {
    /// Counts `bytes` against both the shared budget and this connection's account, until the returned guard is
    /// dropped.
    pub fn charge(self: &Arc<Self>, bytes: usize) -> Charge {
        Charge::new(Some(self.budget.clone()), Some(self.clone()), bytes)
    }

    /// Adds bytes to this connection's account but not to the shared budget. Use this for memory that the connection
    /// keeps alive and that the budget already counts.
    pub fn attribute(self: &Arc<Self>, bytes: usize) -> Charge {
        Charge::new(None, Some(self.clone()), bytes)
    }

    /// Registers a response of `bytes` bytes that points to records which were read from the store at `revision`. If
    /// those records are compacted while the returned guard exists, they count against the budget.
    pub fn pin(self: &Arc<Self>, revision: Revision, bytes: usize) -> Arc<RecordPin> {
        let mut pins = self.budget.pins.lock();
        let pin = Arc::new(RecordPin { revision, bytes, freed_before: pins.freed, share: Mutex::new(self.charge(0)) });
        pins.all.push(Arc::downgrade(&pin));
        pin
    }

    /// Keeps the connection from counting as stalled until the returned guard is dropped.
    pub fn waiting_for_turn(self: &Arc<Self>) -> TurnWait {
        self.turn_waits.fetch_add(1, Relaxed);
        TurnWait(self.clone())
    }

    /// Records that the connection has sent or received `bytes` bytes. Such progress keeps it from being closed as
    /// stalled.
    pub fn record_transferred(&self, bytes: usize) {
        self.transferred.fetch_add(bytes, Relaxed);
    }

    /// Returns how many bytes the connection holds if it is stalled, and resets its counters. The connection is judged
    /// only by the memory that it held at both this call and the previous one, and is not stalled if that is at most
    /// `negligible` bytes.
    fn stalled(&self, negligible: usize) -> Option<usize> {
        let held = self.held.load(Relaxed);
        let lasting = held.min(self.held_before.swap(held, Relaxed));
        let allowed = self.transferred.swap(0, Relaxed).saturating_mul(STALLED_REVIEWS);
        (lasting > allowed.max(negligible) && self.turn_waits.load(Relaxed) == 0).then_some(held)
    }
}

impl Drop for TurnWait {
    fn drop(&mut self) {
        self.0.turn_waits.fetch_sub(1, Relaxed);
    }
}

impl Charge {
    fn new(budget: Option<Arc<Budget>>, account: Option<Arc<Account>>, bytes: usize) -> Self {
        let mut charge = Self { budget, account, bytes: 0 };
        charge.resize(bytes);
        charge
    }

    /// Changes the number of bytes that this guard counts against its budget and account.
    pub fn resize(&mut self, bytes: usize) {
        // If the amount shrinks, `change` wraps around, and the wrapping `fetch_add` below then subtracts.
        let change = bytes.wrapping_sub(std::mem::replace(&mut self.bytes, bytes));
        if change == 0 {
            return;
        }
        if let Some(account) = &self.account {
            account.held.fetch_add(change, Relaxed);
        }
        if let Some(budget) = &self.budget {
            let before = budget.used.fetch_add(change, SeqCst);
            if before >= budget.limit && before.wrapping_add(change) < budget.limit {
                budget.freed.notify_waiters();
            }
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.resize(0);
    }
}

/// Wraps `bytes` so that `charges` keep counting against the memory budget until the last slice of those bytes is
/// dropped.
pub(crate) fn charged<const N: usize>(bytes: Bytes, charges: [Charge; N]) -> Bytes {
    struct Owner<const N: usize> {
        bytes: Bytes,
        _charges: [Charge; N],
    }

    impl<const N: usize> AsRef<[u8]> for Owner<N> {
        fn as_ref(&self) -> &[u8] {
            &self.bytes
        }
    }

    Bytes::from_owner(Owner { bytes, _charges: charges })
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn large_work_waits_until_a_charge_is_dropped() {
        let budget = Budget::new(10);
        let account = budget.account();
        let (_attributed, mut held) = (account.attribute(50), account.charge(9));
        assert!(budget.has_free_memory());
        held.resize(10);
        let mut waiting = Box::pin(budget.until_free_memory());
        assert!((&mut waiting).now_or_never().is_none());
        drop(held);
        assert_eq!((waiting.now_or_never(), budget.used()), (Some(()), 0));
    }

    #[test]
    fn only_stalled_connections_are_closed_the_largest_first_and_only_when_the_budget_is_exhausted() {
        let budget = Budget::new(1000);
        let accounts = [(); 4].map(|()| budget.account());
        let review = || {
            accounts[0].record_transferred(100);
            budget.review(accounts.iter().map(|account| &**account).zip(0..))
        };
        let _held = [accounts[0].charge(500), accounts[1].charge(100), accounts[2].charge(300)];
        assert!(review().is_empty() && review().is_empty());
        // The last account held nothing at the previous review, so it does not count as stalled yet.
        let _last = accounts[3].charge(400);
        assert_eq!(review(), [2, 1]);
        assert_eq!(review(), [3, 2]);
        let _turn_wait = accounts[3].waiting_for_turn();
        assert_eq!(review(), [2, 1]);
    }

    #[test]
    fn shared_records_are_charged_once_and_only_as_far_as_compactions_have_freed_any() {
        let budget = Budget::new(1000);
        budget.on_compacted(1, 5000);
        let pins = [(); 10].map(|()| budget.account().pin(7, 600));
        for (compacted, freed, used) in [(7, 5100, 0), (8, 5100, 100), (8, 7000, 2000), (8, 90_000, 6000), (8, 0, 6000)]
        {
            budget.on_compacted(compacted, freed);
            assert_eq!(budget.used(), used);
        }
        drop(pins);
        assert_eq!(budget.used(), 0);
    }
}
