//! What lease grants, revocations and ticks of the lease clock do to the store, and the queries on leases.

use std::time::Duration;

use bytes::Bytes;

use crate::lease::Countdown;
use crate::record::Record;
use crate::{Applied, Detail, LeaseId, Refusal, Store, Tick, TimeToLive};

/// One tick of the lease clock stops expiring leases once the expired leases plus their keys reach this number. All
/// keys of one lease are always deleted together, even if that exceeds the limit.
const EXPIRIES_PER_TICK: u64 = 1024;
/// The most leases whose TTL countdowns one tick of the lease clock starts.
const STARTS_PER_TICK: usize = 4096;

impl Store {
    /// Returns the ids of all leases, in ascending order.
    pub fn leases(&self) -> impl Iterator<Item = LeaseId> + '_ {
        self.leases.countdowns.keys().copied()
    }

    pub fn time_to_live(&self, lease: LeaseId) -> Option<TimeToLive> {
        let countdown = self.leases.countdowns.get(&lease)?;
        let left =
            if countdown.running { countdown.due.saturating_sub(self.leases.clock) } else { countdown.ttl_micros() };
        Some(TimeToLive { granted_seconds: countdown.seconds, remaining: Duration::from_micros(left) })
    }

    /// Returns the keys attached to a lease, in key order.
    pub fn leased_keys(&self, lease: LeaseId) -> impl Iterator<Item = Bytes> + '_ {
        self.leases.keys.get(&lease).into_iter().flatten().map(|key| Bytes::copy_from_slice(key))
    }

    /// Whether the last tick of the lease clock reached its work limit, and left some leases to be expired, or their
    /// countdowns to be started, by the next tick.
    pub(crate) fn has_overdue_leases(&self) -> bool {
        self.leases.next_to_start().or(self.leases.next_to_expire()).is_some()
    }

    pub(crate) fn grant(&mut self, lease: LeaseId, seconds: i64) -> Result<Applied, Refusal> {
        if lease == 0 || self.leases.countdowns.contains_key(&lease) {
            return Err(Refusal::LeaseExists);
        }
        self.leases.restart(lease, seconds);
        Ok(Applied::default())
    }

    /// Removes a lease, and deletes all its keys in one revision.
    pub(crate) fn revoke(&mut self, lease: LeaseId) -> Result<Applied, Refusal> {
        self.leases.remove(lease).ok_or(Refusal::LeaseNotFound)?;
        let (keys, revision) = (self.leases.keys.remove(&lease).unwrap_or_default(), self.revision + 1);
        keys.iter().for_each(|key| self.insert(Record::deletion(key.clone(), revision)));
        Ok(Applied { changed: keys.len() as u64, ..Applied::default() })
    }

    /// Advances the lease clock, starts the countdowns that are due, and revokes the leases that have expired.
    pub(crate) fn tick(&mut self, tick: Tick) -> Applied {
        let leases = &mut self.leases;
        if tick.follows != leases.ticks {
            return Applied::default();
        }
        leases.ticks = leases.ticks.saturating_add(1);
        leases.clock = leases.clock.saturating_add(tick.elapsed.as_micros() as u64);
        for _ in 0..STARTS_PER_TICK {
            let Some(lease) = leases.next_to_start() else { break };
            let waiting = leases.countdowns[&lease];
            let due = leases.clock.saturating_add(waiting.ttl_micros());
            leases.insert(lease, Countdown { running: true, due, ..waiting });
        }
        let (mut expired, mut changed) = (0, 0);
        while expired + changed < EXPIRIES_PER_TICK
            && let Some(lease) = self.leases.next_to_expire()
        {
            changed += self.revoke(lease).expect("only leases that exist are queued").changed;
            expired += 1;
        }
        Applied { changed, detail: Detail::Ticked, ..Applied::default() }
    }
}
