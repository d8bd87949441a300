//! Predicts the results of committed lease commands before the store has applied them.
//!
//! A slow command, such as a delete of millions of keys, delays every command after it. Meanwhile clients must still be
//! able to renew their leases, and the leader must keep appending the ticks that advance the lease clock. A forecast
//! makes that possible by tracking the leases separately from the keys. It cannot predict these cases:
//!
//! - Whether a lease still exists after its time has run out. One tick deletes a limited number of keys, so the keys of
//!   one expiring lease can postpone the expiry of the next.
//! - With auth enabled, whether a revocation is allowed, because that depends on the lease's keys.
//! - Whether a grant or revocation is allowed after a change to auth that is not applied yet, or while an alarm may be
//!   active.

use std::collections::HashMap;
use std::sync::Arc;

use imbl::OrdMap;

use crate::lease::Countdown;
use crate::{Auth, Command, Detail, LeaseId, Outcome, Principal, Store};

/// The leases of a store as they will be once it has applied the commands passed to [`Forecast::note`].
#[derive(Clone, Debug)]
pub struct Forecast {
    /// The leases in the store from which the forecast was made.
    countdowns: OrdMap<LeaseId, Countdown>,
    /// The lease clock of the store from which the forecast was made, in microseconds.
    applied_time: u64,
    /// The lease clock as it will be once the store has applied all ticks passed to [`Self::note`], in microseconds.
    time: u64,
    clock: LeaseClock,
    /// The leases that were touched by commands passed to [`Self::note`]. An entry here overrides `countdowns`.
    changed: HashMap<LeaseId, LeaseState>,
    /// The auth state by which grants and revocations are checked. The field is `None` after a committed auth change,
    /// or if an alarm may be active, because the forecast then cannot tell which commands are allowed.
    auth: Option<Arc<Auth>>,
}

/// The state of the clock by which leases expire. The leader uses it to decide when to append a tick, the log entry
/// that advances this clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LeaseClock {
    /// How many ticks of the lease clock have taken effect.
    pub ticks: u64,
    pub has_leases: bool,
    /// Whether the last tick reached its work limit, and left some leases to be expired, or their timers to be started,
    /// by the next tick.
    pub is_overdue: bool,
}

/// What the forecast knows about one lease.
#[derive(Clone, Copy, Debug)]
enum LeaseState {
    /// The lease exists at least until the lease clock reaches `until`. `seconds` is its granted TTL.
    Alive {
        seconds: i64,
        until: u64,
    },
    Gone,
    /// The forecast cannot tell whether the lease exists.
    Uncertain,
}

/// The predicted result of one command.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Prediction {
    /// The result will be known only when the command is applied.
    #[default]
    Unknown,
    /// The lease will be granted.
    Granted,
    /// For each renewed lease: its TTL in seconds, zero if it does not exist, or `None` if the forecast cannot tell.
    Renewed(Vec<Option<i64>>),
    /// Whether the tick of the lease clock will take effect. The store ignores a tick whose `follows` differs from the
    /// number of ticks applied so far.
    Ticked(bool),
}

impl Prediction {
    /// Whether the actual outcome of the command is consistent with this prediction.
    pub fn agrees_with(&self, outcome: &Outcome) -> bool {
        match (self, outcome.result.as_ref().map(|applied| &applied.detail)) {
            (Self::Unknown, _) | (Self::Granted, Ok(Detail::None)) => true,
            (Self::Ticked(takes_effect), Ok(detail)) => *takes_effect == (*detail == Detail::Ticked),
            (Self::Renewed(predicted), Ok(Detail::Renewed(actual))) => {
                let agrees = |(predicted, actual): (&Option<i64>, &i64)| predicted.is_none_or(|ttl| ttl == *actual);
                predicted.len() == actual.len() && predicted.iter().zip(actual).all(agrees)
            }
            _ => false,
        }
    }
}

impl Store {
    /// Starts a forecast from the store's current leases. It costs O(1).
    pub fn forecast(&self) -> Forecast {
        let (countdowns, time) = (self.leases.countdowns.clone(), self.leases.clock);
        let (ticks, has_leases) = (self.leases.ticks, !countdowns.is_empty());
        let clock = LeaseClock { ticks, has_leases, is_overdue: self.has_overdue_leases() };
        let auth = self.alarms.is_empty().then(|| self.auth.clone());
        Forecast { countdowns, applied_time: time, time, clock, changed: HashMap::new(), auth }
    }
}

impl Forecast {
    pub fn clock(&self) -> LeaseClock {
        self.clock
    }

    /// Returns how many leases were touched by the commands passed to [`Self::note`], as a measure of the forecast's
    /// memory.
    pub fn size(&self) -> usize {
        self.changed.len()
    }

    /// Records the next committed command, and predicts the result of applying it.
    pub fn note(&mut self, command: &Command, principal: &Principal) -> Prediction {
        match *command {
            Command::Grant { lease, seconds }
                if lease != 0 && matches!(self.state_of(lease), LeaseState::Gone | LeaseState::Uncertain) =>
            {
                let is_allowed = self.auth.as_ref().map(|auth| auth.rights(principal).is_ok());
                self.clock.has_leases |= is_allowed != Some(false);
                match (is_allowed, self.state_of(lease)) {
                    (Some(true), LeaseState::Gone) => {
                        self.restart(lease, seconds);
                        return Prediction::Granted;
                    }
                    (Some(false), _) => {}
                    _ => _ = self.changed.insert(lease, LeaseState::Uncertain),
                }
                Prediction::Unknown
            }
            Command::Revoke(lease) => {
                let rights = self.auth.as_ref().and_then(|auth| auth.rights(principal).ok());
                let is_allowed = rights.is_some_and(|rights| rights.root().is_ok());
                self.changed.insert(lease, if is_allowed { LeaseState::Gone } else { LeaseState::Uncertain });
                Prediction::Unknown
            }
            Command::Auth(_) | Command::Alarm { .. } => {
                self.auth = None;
                Prediction::Unknown
            }
            Command::Renew(ref leases) => Prediction::Renewed(leases.iter().map(|&lease| self.renew(lease)).collect()),
            Command::Tick(tick) if tick.follows == self.clock.ticks => {
                self.time = self.time.saturating_add(tick.elapsed.as_micros() as u64);
                self.clock = LeaseClock { ticks: tick.follows.saturating_add(1), is_overdue: false, ..self.clock };
                Prediction::Ticked(true)
            }
            Command::Tick(_) => Prediction::Ticked(false),
            _ => Prediction::Unknown,
        }
    }

    fn state_of(&self, lease: LeaseId) -> LeaseState {
        if let Some(&state) = self.changed.get(&lease) {
            return state;
        }
        let Some(countdown) = self.countdowns.get(&lease) else { return LeaseState::Gone };
        let if_started_now = self.applied_time.saturating_add(countdown.ttl_micros());
        let until = if countdown.running { countdown.due } else { if_started_now };
        LeaseState::Alive { seconds: countdown.seconds, until }
    }

    fn restart(&mut self, lease: LeaseId, seconds: i64) {
        let until = self.time.saturating_add(Countdown { seconds, running: false, due: 0 }.ttl_micros());
        self.changed.insert(lease, LeaseState::Alive { seconds, until });
    }

    fn renew(&mut self, lease: LeaseId) -> Option<i64> {
        match self.state_of(lease) {
            LeaseState::Gone => Some(0),
            LeaseState::Alive { seconds, until } if self.time < until => {
                self.restart(lease, seconds);
                Some(seconds)
            }
            LeaseState::Alive { .. } | LeaseState::Uncertain => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::{Alarm, AlarmKind, AuthChange, Put, ROOT, Secret, Tick};

    #[test]
    fn every_prediction_comes_true_however_far_applying_lags() {
        let (mut certain, mut outlived) = (0, 0);
        for seed in 0..40 {
            let random = &mut StdRng::seed_from_u64(seed);
            let mut store = Store::default();
            for change in [
                AuthChange::AddUser { user: ROOT.into(), hash: None },
                AuthChange::GrantRole { user: ROOT.into(), role: ROOT.into() },
            ] {
                store.apply(&Command::Auth(change).encode()).unwrap();
            }
            let mut forecast = store.forecast();
            for step in 0..600 {
                let lease = random.random_range(0..6);
                let command = match random.random_range(0..20) {
                    0..4 => Command::Grant { lease, seconds: random.random_range(1..3) },
                    4 => Command::Revoke(lease),
                    19 if seed % 2 == 1 && step % 3 == 0 => Command::Auth(match random.random_range(0..6) {
                        0 => AuthChange::Disable,
                        1 => AuthChange::DeleteUser("user".into()),
                        2 | 3 => AuthChange::AddUser { user: "user".into(), hash: None },
                        _ => AuthChange::Enable(Secret([0; 32])),
                    }),
                    18 if seed % 4 < 2 && step % 3 == 0 => Command::Alarm {
                        alarm: Alarm { member: 1, kind: AlarmKind::ALL[random.random_range(0..2)] },
                        is_raised: random.random_ratio(1, 3),
                    },
                    5..11 => Command::Renew(vec![lease, random.random_range(0..6)]),
                    // So many keys that the next expiry waits for a later tick.
                    11 if step % 4 == 0 => {
                        let put = |key: u32| Put { key: format!("{lease}/{key}").into(), lease, ..Put::default() };
                        let success = (0..1100).map(put).map(crate::Operation::Put).collect();
                        Command::Txn(crate::Txn { success, ..Default::default() })
                    }
                    _ => Command::Tick(Tick {
                        follows: store.leases.ticks + u64::from(random.random_ratio(1, 8)),
                        elapsed: Duration::from_millis(random.random_range(0..900)),
                    }),
                };
                let principal = match random.random_range(0..4) {
                    0 => Principal::Anonymous,
                    1 => Principal::Certificate("user".into()),
                    _ => Principal::Certificate(ROOT.into()),
                };
                let prediction = forecast.note(&command, &principal);
                let outcome = store.apply(&command.encode_by(&principal)).unwrap();
                assert!(prediction.agrees_with(&outcome), "seed {seed}: {prediction:?} for {outcome:?}");
                if let (Prediction::Renewed(predicted), Ok(Detail::Renewed(actual))) =
                    (prediction, outcome.result.map(|it| it.detail))
                {
                    certain += usize::from(predicted[0] > Some(0));
                    outlived += usize::from(predicted[0].is_none() && actual[0] > 0);
                }
                assert_eq!(forecast.clock().ticks, store.leases.ticks);
                assert!(forecast.clock().has_leases || store.leases().next().is_none());
                if random.random_ratio(1, 30) {
                    forecast = store.forecast();
                }
            }
        }
        assert!(certain > 500 && outlived > 50, "{certain} certain, {outlived} outlived their forecast");
    }
}
