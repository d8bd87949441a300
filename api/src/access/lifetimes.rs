//! Decides when tokens expire, and renews them.
//!
//! A token carries its own expiry time, which every member can check. Using a token renews it only at the member where
//! it is used, as in etcd, so a renewal writes nothing to the log.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{SystemTime, UNIX_EPOCH};

use kv::TokenKey;
use net::{ClockReading, TokenClock};
use parking_lot::RwLock;

use super::token::{self, Expiry, Mac, Token};
use crate::limits::{self, LoginSettings, TokenRenewal};

/// Identifies a client connection within this process. Each call of `default` returns a new id.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct ConnectionId(u64);

impl Default for ConnectionId {
    fn default() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}

/// What this member remembers about a token that it has issued or renewed.
struct TokenRecord {
    /// When the token expires at this member, in milliseconds since the machine booted. The time is set to zero once
    /// the token is found to have expired, so that a concurrent renewal cannot revive the token.
    expires_at: AtomicU64,
    /// The connection on which the user logged in, or `None` if the login was at another member or has been forgotten.
    login: Option<ConnectionId>,
}

/// The clocks by which tokens expire. This is a trait so that tests can control the time.
pub(crate) trait Clocks {
    /// Milliseconds since this machine booted.
    fn since_boot(&self) -> u64;
    /// The time on the token clock, which all members of the cluster share.
    fn shared(&self) -> ClockReading;
}

impl Clocks for TokenClock {
    fn since_boot(&self) -> u64 {
        net::milliseconds_since_boot()
    }

    fn shared(&self) -> ClockReading {
        self.now()
    }
}

/// Issues tokens, and tracks their expiry and renewal at this member.
pub(crate) struct Lifetimes<C = TokenClock> {
    clock: Arc<C>,
    /// The lifetime of a token, in milliseconds.
    lifetime_millis: u64,
    renewal: TokenRenewal,
    records: RwLock<HashMap<Mac, TokenRecord>>,
}

fn wall_clock() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |span| span.as_millis() as u64)
}

impl<C: Clocks> Lifetimes<C> {
    pub fn new(clock: Arc<C>, logins: &LoginSettings) -> Self {
        let (lifetime_millis, renewal) = (logins.token_lifetime.as_millis() as u64, logins.token_renewal);
        Self { clock, lifetime_millis, renewal, records: RwLock::default() }
    }

    /// Issues a token for a user who has logged in on the connection `login`. `stamp` is the user's
    /// [`kv::Auth::stamp`], which ties the token to the current password.
    ///
    /// If `by_token_clock` is true, the token expires by a clock that the whole cluster shares. Otherwise it expires by
    /// the wall clock, which is the only kind of expiry that releases before feature level 6 accept.
    pub fn issue(
        &self,
        key: &TokenKey,
        (user, stamp): (&str, u64),
        login: ConnectionId,
        by_token_clock: bool,
    ) -> String {
        let expires_at = self.clock.since_boot() + self.lifetime_millis;
        let expiry = match self.clock.shared() {
            _ if !by_token_clock => Expiry::WallClock(wall_clock() + self.lifetime_millis),
            ClockReading { epoch, time: Some(now) } => Expiry::TokenClock { epoch, time: now + self.lifetime_millis },
            // This member does not know the time on the cluster's token clock, so it cannot set an expiry time that
            // other members could check. The token gets an expiry time in the past, and is valid only at this member,
            // which remembers the real expiry time in `records`.
            ClockReading { time: None, .. } => Expiry::TokenClock { epoch: 0, time: 0 },
        };
        let text = token::issue(key, user, stamp, expiry);
        if let Some((mac, _)) = Token::new(text.as_bytes()).mac_and_expiry() {
            self.remember(mac, TokenRecord { expires_at: expires_at.into(), login: Some(login) });
        }
        text
    }

    /// Returns whether the token has expired. A token is still valid if the expiry time that it carries has not passed,
    /// or if this member has renewed it. Returns `None` if this member cannot decide yet, because it has not learned
    /// the time on the cluster's token clock.
    pub fn has_expired(&self, token: &Token) -> Option<bool> {
        // A malformed token is not reported as expired. It is refused later, when its MAC is checked.
        let Some((mac, expires_at)) = token.mac_and_expiry() else { return Some(false) };
        let by_own_expiry = match expires_at {
            Expiry::WallClock(expires_at) => Some(expires_at <= wall_clock()),
            Expiry::TokenClock { epoch, time } => match self.clock.shared() {
                ClockReading { epoch: present, time: Some(now) } => Some(epoch != present || time <= now),
                ClockReading { epoch: present, time: None } => (epoch < present).then_some(true),
            },
        };
        if by_own_expiry == Some(false) {
            return by_own_expiry;
        }
        let now = self.clock.since_boot();
        match self.records.read().get(mac) {
            Some(record) => Some(
                record.expires_at.fetch_update(Relaxed, Relaxed, |expires_at| (expires_at <= now).then_some(0)).is_ok(),
            ),
            None => by_own_expiry,
        }
    }

    /// Renews the token, if [`TokenRenewal`] allows that for a use on `connection`. An expired token is not renewed.
    /// Call this only after the token's MAC has been checked.
    pub fn on_used(&self, token: &Token, connection: ConnectionId) {
        let Some((mac, _)) = token.mac_and_expiry().filter(|_| self.renewal != TokenRenewal::Never) else { return };
        let (now, is_any) = (self.clock.since_boot(), self.renewal == TokenRenewal::AnyConnection);
        let renewed = now + self.lifetime_millis;
        if let Some(record) = self.records.read().get(mac) {
            if is_any || record.login == Some(connection) {
                let _ = record.expires_at.fetch_update(Relaxed, Relaxed, |expires_at| {
                    (now < expires_at && expires_at < renewed).then_some(renewed)
                });
            }
            if !is_any || now < record.expires_at.load(Relaxed) {
                return;
            }
        }
        // `records` has no unexpired entry for the token. The token may still be valid by the expiry time that it
        // carries, for example if another member issued it, and then it gets a new entry.
        if is_any && self.has_expired(token) == Some(false) {
            self.remember(mac, TokenRecord { expires_at: renewed.into(), login: None });
        }
    }

    /// Stores a token's record. If the table is full, this first drops the half of the records that were renewed least
    /// recently. Those tokens fall back to the expiry time that they carry.
    fn remember(&self, mac: &Mac, record: TokenRecord) {
        let mut records = self.records.write();
        if records.len() >= limits::RENEWABLE_TOKENS {
            let mut ends = Vec::from_iter(records.values().map(|record| record.expires_at.load(Relaxed)));
            let median = *ends.select_nth_unstable(limits::RENEWABLE_TOKENS / 2).1;
            records.retain(|_, record| record.expires_at.load(Relaxed) > median);
        }
        records.insert(*mac, record);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use kv::Secret;

    use super::*;

    const LIFETIME: u64 = 3_600_000;

    /// Clocks that a test sets by hand. `time` serves as both the token clock and the time since boot. An `epoch` of
    /// zero means that the time on the token clock is unknown.
    #[derive(Default)]
    struct ManualClock {
        epoch: AtomicU64,
        time: AtomicU64,
    }

    impl ManualClock {
        fn advance_to(&self, time: u64) {
            self.time.store(time, Relaxed);
        }
    }

    impl Clocks for ManualClock {
        fn since_boot(&self) -> u64 {
            self.time.load(Relaxed)
        }

        fn shared(&self) -> ClockReading {
            let epoch = self.epoch.load(Relaxed);
            ClockReading { epoch, time: (epoch > 0).then(|| self.since_boot()) }
        }
    }

    fn member(clock: &Arc<ManualClock>, token_renewal: TokenRenewal) -> Lifetimes<ManualClock> {
        let logins = LoginSettings {
            token_lifetime: Duration::from_millis(LIFETIME),
            token_renewal,
            ..LoginSettings::default()
        };
        Lifetimes::new(clock.clone(), &logins)
    }

    fn log_in(member: &Lifetimes<ManualClock>, connection: ConnectionId) -> Token {
        Token::new(member.issue(&Secret([7; 32]), ("alice", 1), connection, true).as_bytes())
    }

    fn known_clock() -> Arc<ManualClock> {
        Arc::new(ManualClock { epoch: 1.into(), time: 0.into() })
    }

    #[test]
    fn the_setting_decides_which_uses_renew_and_none_revives_a_token() {
        use TokenRenewal::*;
        for (renewal, expected) in
            [(Never, [false; 3]), (LoginConnection, [true, false, false]), (AnyConnection, [true; 3])]
        {
            let (clock, login, other) = (known_clock(), ConnectionId::default(), ConnectionId::default());
            let (issuer, peer) = (member(&clock, renewal), member(&clock, renewal));
            let uses = [(&issuer, login), (&issuer, other), (&peer, other)];
            let uses = uses.map(|(member, connection)| (member, connection, log_in(&issuer, login)));
            let live_after = |tenths: u64| {
                clock.advance_to(LIFETIME / 10 * tenths);
                uses.each_ref().map(|(member, connection, token)| {
                    member.on_used(token, *connection);
                    member.has_expired(token) == Some(false)
                })
            };
            assert_eq!([8, 16, 24, 40, 41].map(live_after), [[true; 3], expected, expected, [false; 3], [false; 3]]);
        }
    }

    #[test]
    fn a_member_without_the_token_clock_accepts_only_tokens_that_it_issued() {
        let (clock, connection) = (Arc::default(), ConnectionId::default());
        let [rebooted, peer] = [&clock, &known_clock()].map(|clock| member(clock, TokenRenewal::AnyConnection));
        let tokens = [&rebooted, &peer].map(|member| log_in(member, connection));
        tokens.iter().for_each(|token| rebooted.on_used(token, connection));
        assert_eq!(tokens.each_ref().map(|token| rebooted.has_expired(token)), [Some(false), None]);
        assert_eq!(peer.has_expired(&tokens[0]), Some(true));
        for (epoch, has_expired) in [(1, false), (2, true)] {
            clock.epoch.store(epoch, Relaxed);
            assert_eq!(tokens.each_ref().map(|token| rebooted.has_expired(token)), [Some(false), Some(has_expired)]);
        }
    }

    #[test]
    fn a_full_table_keeps_the_tokens_that_are_in_use() {
        let (clock, connection) = (known_clock(), ConnectionId::default());
        let member = member(&clock, TokenRenewal::LoginConnection);
        let busy = log_in(&member, connection);
        for step in 1..=2 * limits::RENEWABLE_TOKENS as u64 {
            clock.advance_to(step * 1000);
            member.on_used(&busy, connection);
            log_in(&member, connection);
        }
        assert!(member.records.read().len() <= limits::RENEWABLE_TOKENS);
        assert_eq!(member.has_expired(&busy), Some(false));
    }
}
