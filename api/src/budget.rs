//! Allowances of memory, in bytes: one for requests and one for answers.
//!
//! The limits on connections, streams and message size, multiplied together, are more memory than any machine has. So
//! what a request or an answer holds is charged to a [`Budget`]. Large work waits, or is refused, while the budget is
//! exhausted; small work never is. Each connection has an [`Account`], which shows who keeps the others waiting.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use kv::Revision;
use parking_lot::Mutex;
use tokio::sync::Notify;

/// A connection is stalled if, at the pace of the last review, it needs more reviews than this to free what it holds.
const STALLED_REVIEWS: usize = 8;

/// A connection that holds less than this part of a budget is closed for it only if closing others has not helped for
/// so many reviews.
const NEGLIGIBLE_PART: usize = 16_384;
const FUTILE_REVIEWS: usize = 10;

pub(crate) struct Budget {
    limit: usize,
    used: AtomicUsize,
    freed: Notify,
    /// Some work was held back since the last review.
    was_exhausted: AtomicBool,
    /// How many reviews in a row have found it so.
    exhausted_reviews: AtomicUsize,
    pins: Mutex<Pins>,
}

#[derive(Default)]
struct Pins {
    all: Vec<Weak<RecordPin>>,
    /// As [`kv::Store::freed`] last said.
    freed: u64,
}

/// One connection's part in a budget.
pub(crate) struct Account {
    pub budget: Arc<Budget>,
    held: AtomicUsize,
    /// What it held at the last review, and the bytes that have crossed the connection since.
    held_before: AtomicUsize,
    transferred: AtomicUsize,
    /// Its streams that wait for a turn, and so for us.
    turn_waits: AtomicUsize,
}

/// While this exists, the account's connection does not count as stalled.
pub(crate) struct TurnWait(Arc<Account>);

/// Bytes that count until this is dropped: against a budget, in an account, or both.
pub(crate) struct Charge {
    budget: Option<Arc<Budget>>,
    account: Option<Arc<Account>>,
    bytes: usize,
}

/// Records that an answer shares with the store. They cost nothing until a compaction may have left answers as their
/// only holders. Even then all pins together cost no more than compactions have freed since the oldest was made.
pub(crate) struct RecordPin {
    revision: Revision,
    bytes: usize,
    freed_before: u64,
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

    /// Whether less than so many quarters of it are in use. Caches and other comforts ask this.
    pub fn is_under(&self, quarters: usize) -> bool {
        self.used() < self.limit / 4 * quarters
    }

    /// Asked by work that is held back if the answer is no.
    pub fn has_room(&self) -> bool {
        let has_room = self.used() < self.limit;
        if !has_room {
            self.was_exhausted.store(true, Relaxed);
        }
        has_room
    }

    /// The caller charges what it then takes, so the limit can be passed by one piece of work for each thread.
    pub async fn room(&self) {
        loop {
            let freed = self.freed.notified();
            if self.has_room() {
                return;
            }
            freed.await;
        }
    }

    pub fn account(self: &Arc<Self>) -> Arc<Account> {
        let (held, held_before, transferred, turn_waits) = Default::default();
        Arc::new(Account { budget: self.clone(), held, held_before, transferred, turn_waits })
    }

    /// For bytes that are no one connection's.
    pub fn charge(self: &Arc<Self>, bytes: usize) -> Charge {
        Charge::new(Some(self.clone()), None, bytes)
    }

    /// Charges the pins that a compaction has passed. Call it now and then.
    pub fn on_compacted(&self, compacted: Revision, freed: u64) {
        let pins = &mut *self.pins.lock();
        pins.all.retain(|pin| pin.strong_count() > 0);
        let passed: Vec<_> = pins.all.iter().filter_map(Weak::upgrade).filter(|pin| pin.revision < compacted).collect();
        // The count starts again with a state that came from a peer, and all of the old state is let go.
        let since = |pin: &RecordPin| freed.checked_sub(pin.freed_before).map_or(usize::MAX, |bytes| bytes as usize);
        let wanted: usize = passed.iter().map(|pin| pin.bytes.min(since(pin))).sum();
        let total = passed.iter().map(|pin| since(pin)).max().unwrap_or(0).min(wanted);
        for pin in passed {
            pin.share.lock().resize((pin.bytes.min(since(&pin)) as f64 * total as f64 / wanted.max(1) as f64) as usize);
        }
        pins.freed = freed;
    }

    /// Chooses the connections to close: none while there is room, and else the stalled ones that hold most, until
    /// a quarter of the budget would be free. Call it at even intervals, with every account.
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
    pub fn charge(self: &Arc<Self>, bytes: usize) -> Charge {
        Charge::new(Some(self.budget.clone()), Some(self.clone()), bytes)
    }

    /// For bytes that this connection keeps alive, and that the budget counts already.
    pub fn attribute(self: &Arc<Self>, bytes: usize) -> Charge {
        Charge::new(None, Some(self.clone()), bytes)
    }

    /// `revision` is the one that the records were read at.
    pub fn pin(self: &Arc<Self>, revision: Revision, bytes: usize) -> Arc<RecordPin> {
        let mut pins = self.budget.pins.lock();
        let pin = Arc::new(RecordPin { revision, bytes, freed_before: pins.freed, share: Mutex::new(self.charge(0)) });
        pins.all.push(Arc::downgrade(&pin));
        pin
    }

    pub fn waiting_for_turn(self: &Arc<Self>) -> TurnWait {
        self.turn_waits.fetch_add(1, Relaxed);
        TurnWait(self.clone())
    }

    /// Notes bytes that have crossed the connection.
    pub fn record_transferred(&self, bytes: usize) {
        self.transferred.fetch_add(bytes, Relaxed);
    }

    /// What it has held since the last review, if it is stalled. Begins the next period.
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

    pub fn resize(&mut self, bytes: usize) {
        // A fall is added as its two's complement.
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

/// The same bytes, which keep `charges` until the last slice of them is dropped.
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
        assert!(budget.has_room());
        held.resize(10);
        let mut waiting = Box::pin(budget.room());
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
        // The newest holder has not had the time to stall.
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
        for (compacted, freed, used) in [(7, 5100, 0), (8, 5100, 100), (8, 7000, 2000), (8, 90_000, 6000), (8, 0, 6000)] {
            budget.on_compacted(compacted, freed);
            assert_eq!(budget.used(), used);
        }
        drop(pins);
        assert_eq!(budget.used(), 0);
    }
}
