//! The table of leases, and the lease clock by which they expire.
//!
//! The lease clock advances only through *ticks*, which are log entries that the leader appends. All members therefore
//! expire a lease at the same entry, and elections and restarts neither renew nor shorten a lease.
//!
//! A lease's countdown starts at the second tick after its grant or renewal. Starting at the first tick could expire
//! the lease early: a leader of release 0.5.0 or earlier may have measured that tick's time before the client sent its
//! request. Such a leader creates the second tick only once the first is committed, so the second is safe. Leaders of
//! later releases create each tick after all entries that precede it in the log.

use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use imbl::{OrdMap, OrdSet};
use xxhash_rust::xxh3::xxh3_64;

use crate::LeaseId;

/// The bytes that each lease adds to the store's size.
const LEASE_BYTES: u64 = 128;
/// The memory that each lease takes in the tables of leases, with a set for its keys.
const LEASE_INDEX_BYTES: u64 = 512;
const MICROSECONDS: u64 = 1_000_000;

/// A log command from the leader that advances the lease clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tick {
    /// The number of ticks that the leader expects to have taken effect before this one. If the store's count differs,
    /// the tick is a duplicate or out of date, and is ignored.
    pub follows: u64,
    /// How far this tick advances the lease clock. It never exceeds the real time since the previous tick was made, so
    /// no lease expires early.
    pub elapsed: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TimeToLive {
    pub granted_seconds: i64,
    pub remaining: Duration,
}

/// The timer of one lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Countdown {
    /// The TTL that the lease was granted with.
    pub seconds: i64,
    /// Whether the countdown has started. It starts when the lease clock ticks for the second time after the lease's
    /// grant or renewal.
    pub running: bool,
    /// If the countdown is running, the lease clock's value at which the lease expires, in microseconds. Otherwise, the
    /// number of the tick at which the countdown will start.
    pub due: u64,
}

impl Countdown {
    /// Encodes the lease and its countdown, for hashing and for snapshots.
    pub fn numbers(self, lease: LeaseId) -> [[u8; 8]; 4] {
        [lease, self.seconds, self.running.into(), self.due as i64].map(i64::to_le_bytes)
    }

    pub fn ttl_micros(self) -> u64 {
        self.seconds.unsigned_abs().saturating_mul(MICROSECONDS)
    }
}

/// All leases with their attached keys, and the lease clock.
#[derive(Clone, Debug, Default)]
pub(crate) struct Leases {
    pub countdowns: OrdMap<LeaseId, Countdown>,
    /// How many ticks of the lease clock have taken effect.
    pub ticks: u64,
    /// The lease clock: the sum of the elapsed times of all ticks that took effect, in microseconds.
    pub clock: u64,
    /// The leases whose countdowns have not started, sorted by the tick at which they start.
    waiting: OrdSet<(u64, LeaseId)>,
    /// The leases whose countdowns are running, sorted by expiry time.
    running: OrdSet<(u64, LeaseId)>,
    /// The keys attached to each lease. A lease without keys has no entry.
    pub keys: OrdMap<LeaseId, OrdSet<Arc<[u8]>>>,
    /// The wrapping sum of the hashes of all countdowns.
    digest: u64,
}

impl Leases {
    pub fn size(&self) -> u64 {
        LEASE_BYTES * self.countdowns.len() as u64
    }

    pub fn index_size(&self) -> u64 {
        LEASE_INDEX_BYTES * self.countdowns.len() as u64
    }

    /// Returns the leases' contribution to the store's hash. It is zero until the first lease is granted.
    pub fn hash(&self) -> u64 {
        self.digest.wrapping_add(self.clock).wrapping_add(self.ticks.rotate_left(40))
    }

    fn queue(&mut self, countdown: Countdown) -> &mut OrdSet<(u64, LeaseId)> {
        if countdown.running { &mut self.running } else { &mut self.waiting }
    }

    pub fn insert(&mut self, lease: LeaseId, countdown: Countdown) {
        self.remove(lease);
        self.countdowns.insert(lease, countdown);
        self.queue(countdown).insert((countdown.due, lease));
        self.digest = self.digest.wrapping_add(xxh3_64(countdown.numbers(lease).as_flattened()));
    }

    pub fn remove(&mut self, lease: LeaseId) -> Option<Countdown> {
        let countdown = self.countdowns.remove(&lease)?;
        self.queue(countdown).remove(&(countdown.due, lease));
        self.digest = self.digest.wrapping_sub(xxh3_64(countdown.numbers(lease).as_flattened()));
        Some(countdown)
    }

    /// Resets a lease's countdown to `seconds`, and creates the lease if there is none. The countdown starts at the
    /// second tick from now. The first tick may have been timed before the client's request, so counting it could
    /// expire the lease early; the module comment explains how.
    pub fn restart(&mut self, lease: LeaseId, seconds: i64) {
        self.insert(lease, Countdown { seconds, running: false, due: self.ticks.saturating_add(2) });
    }

    /// Restarts a lease's countdown. Returns its TTL in seconds, or zero if the lease does not exist.
    pub fn renew(&mut self, lease: LeaseId) -> i64 {
        let Some(&Countdown { seconds, .. }) = self.countdowns.get(&lease) else { return 0 };
        self.restart(lease, seconds);
        seconds
    }

    /// Moves a key from one lease to another. A lease id of zero means that the key has no lease.
    pub fn reattach(&mut self, key: &Arc<[u8]>, from: LeaseId, to: LeaseId) {
        if from == to {
            return;
        }
        if let Some(keys) = self.keys.get_mut(&from) {
            keys.remove(key);
            if keys.is_empty() {
                self.keys.remove(&from);
            }
        }
        if to != 0 {
            self.keys.entry(to).or_default().insert(key.clone());
        }
    }

    /// Returns the least key attached to the lease that is not less than `from`.
    pub fn first_key_from(&self, lease: LeaseId, from: &[u8]) -> Option<&Arc<[u8]>> {
        self.keys.get(&lease)?.range::<_, [u8]>((Bound::Included(from), Bound::Unbounded)).next()
    }

    pub fn next_to_start(&self) -> Option<LeaseId> {
        self.waiting.get_min().filter(|(due, _)| *due <= self.ticks).map(|(_, lease)| *lease)
    }

    pub fn next_to_expire(&self) -> Option<LeaseId> {
        self.running.get_min().filter(|(due, _)| *due <= self.clock).map(|(_, lease)| *lease)
    }
}
