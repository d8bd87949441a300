//! Leases, on a clock that only ticks in the log advance. So all members expire a lease at the same entry, and
//! elections and restarts neither renew nor shorten it.
//!
//! A tick names the count of ticks that it follows. A countdown starts at the second tick after its grant or renewal: a
//! leader of release 0.5.0 or earlier may have made the first before the client asked, but made the second only once the
//! first was committed. Later leaders make each tick after all that is before it in the log.

use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use imbl::{OrdMap, OrdSet};
use xxhash_rust::xxh3::xxh3_64;

use crate::LeaseId;

/// What a lease counts for in the store's size.
const LEASE_BYTES: u64 = 128;
const MICROSECONDS: u64 = 1_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tick {
    /// It is ignored unless exactly this many ticks have counted.
    pub follows: u64,
    /// How far this tick advances the lease clock. It never exceeds the real time since the previous tick was made, so no
    /// lease ends early.
    pub elapsed: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TimeToLive {
    pub granted_seconds: i64,
    pub remaining: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Countdown {
    pub seconds: i64,
    pub running: bool,
    /// If it runs, the clock's reading at which it ends. If not, the count of ticks at which it starts.
    pub due: u64,
}

impl Countdown {
    pub fn numbers(self, lease: LeaseId) -> [[u8; 8]; 4] {
        [lease, self.seconds, self.running.into(), self.due as i64].map(i64::to_le_bytes)
    }

    pub fn ttl_micros(self) -> u64 {
        self.seconds.unsigned_abs().saturating_mul(MICROSECONDS)
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Leases {
    pub countdowns: OrdMap<LeaseId, Countdown>,
    pub ticks: u64,
    /// In microseconds.
    pub clock: u64,
    waiting: OrdSet<(u64, LeaseId)>,
    running: OrdSet<(u64, LeaseId)>,
    pub keys: OrdMap<LeaseId, OrdSet<Arc<[u8]>>>,
    /// The wrapping sum of the hashes of all countdowns.
    digest: u64,
}

impl Leases {
    pub fn size(&self) -> u64 {
        LEASE_BYTES * self.countdowns.len() as u64
    }

    /// Zero until the first grant.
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

    pub fn restart(&mut self, lease: LeaseId, seconds: i64) {
        self.insert(lease, Countdown { seconds, running: false, due: self.ticks.saturating_add(2) });
    }

    /// Returns the lease's seconds, or zero if there is no such lease.
    pub fn renew(&mut self, lease: LeaseId) -> i64 {
        let Some(&Countdown { seconds, .. }) = self.countdowns.get(&lease) else { return 0 };
        self.restart(lease, seconds);
        seconds
    }

    /// Moves a key from one lease to another. Zero is no lease.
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

    /// The least key of the lease that is not below `from`.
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
