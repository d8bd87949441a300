//! How long tokens last. A token names its own end, which every member can judge. Use renews it only at the member
//! where it is used, as in etcd, so a renewal costs no write.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{SystemTime, UNIX_EPOCH};

use kv::TokenKey;
use net::{ClockReading, TokenClock};
use parking_lot::RwLock;

use super::token::{self, Expiry, Mac, Token};
use crate::limits::{self, Logins, TokenRenewal};

/// Tells a client's connection from all others that this process has had.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct ConnectionId(u64);

impl Default for ConnectionId {
    fn default() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}

/// What this member knows of a token that it has issued or renewed.
struct TokenRecord {
    /// In milliseconds since boot. It is set to zero when the token is found to have ended, so no renewal can undo that.
    end: AtomicU64,
    /// The connection that logged in, if that was at this member.
    login: Option<ConnectionId>,
}

/// Tests put clocks of their own in the place of the real ones.
pub(crate) trait Clocks {
    fn since_boot(&self) -> u64;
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

pub(crate) struct Lifetimes<C = TokenClock> {
    clock: Arc<C>,
    milliseconds: u64,
    renewal: TokenRenewal,
    records: RwLock<HashMap<Mac, TokenRecord>>,
}

fn wall_clock() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |span| span.as_millis() as u64)
}

impl<C: Clocks> Lifetimes<C> {
    pub fn new(clock: Arc<C>, logins: &Logins) -> Self {
        let (milliseconds, renewal) = (logins.token_lifetime.as_millis() as u64, logins.token_renewal);
        Self { clock, milliseconds, renewal, records: RwLock::default() }
    }

    /// Issues a token. Unless `by_token_clock`, it is of the kind that releases before feature level 6 take.
    pub fn issue(
        &self,
        key: &TokenKey,
        (user, stamp): (&str, u64),
        login: ConnectionId,
        by_token_clock: bool,
    ) -> String {
        let end = self.clock.since_boot() + self.milliseconds;
        let expiry = match self.clock.shared() {
            _ if !by_token_clock => Expiry::WallClock(wall_clock() + self.milliseconds),
            ClockReading { epoch, time: Some(now) } => Expiry::TokenClock { epoch, time: now + self.milliseconds },
            // No other member could tell this token's age, so only its record here keeps it alive.
            ClockReading { time: None, .. } => Expiry::TokenClock { epoch: 0, time: 0 },
        };
        let text = token::issue(key, user, stamp, expiry);
        if let Some((mac, _)) = Token::new(text.as_bytes()).mac_and_expiry() {
            self.remember(mac, TokenRecord { end: end.into(), login: Some(login) });
        }
        text
    }

    /// `None` if this member cannot tell yet, because it does not know the time on the token clock.
    pub fn has_expired(&self, token: &Token) -> Option<bool> {
        // A text that is no token is refused when its MAC is checked.
        let Some((mac, end)) = token.mac_and_expiry() else { return Some(false) };
        let by_own_expiry = match end {
            Expiry::WallClock(end) => Some(end <= wall_clock()),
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
            Some(record) => Some(record.end.fetch_update(Relaxed, Relaxed, |end| (end <= now).then_some(0)).is_ok()),
            None => by_own_expiry,
        }
    }

    /// Call it only once the token's MAC has been checked. A token that has ended is not renewed.
    pub fn on_used(&self, token: &Token, connection: ConnectionId) {
        let Some((mac, _)) = token.mac_and_expiry().filter(|_| self.renewal != TokenRenewal::Never) else { return };
        let (now, is_any) = (self.clock.since_boot(), self.renewal == TokenRenewal::AnyConnection);
        let renewed = now + self.milliseconds;
        if let Some(record) = self.records.read().get(mac) {
            if is_any || record.login == Some(connection) {
                let _ =
                    record.end.fetch_update(Relaxed, Relaxed, |end| (now < end && end < renewed).then_some(renewed));
            }
            if !is_any || now < record.end.load(Relaxed) {
                return;
            }
        }
        // The token is from another member, or its own end is later than that of the last renewal here.
        if is_any && self.has_expired(token) == Some(false) {
            self.remember(mac, TokenRecord { end: renewed.into(), login: None });
        }
    }

    /// A full table forgets the half that has gone unused for longest. Those tokens then end when they say themselves.
    fn remember(&self, mac: &Mac, record: TokenRecord) {
        let mut records = self.records.write();
        if records.len() >= limits::RENEWABLE_TOKENS {
            let mut ends = Vec::from_iter(records.values().map(|record| record.end.load(Relaxed)));
            let median = *ends.select_nth_unstable(limits::RENEWABLE_TOKENS / 2).1;
            records.retain(|_, record| record.end.load(Relaxed) > median);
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

    /// Its time is also the time since boot. An era of zero means that the time on the token clock is unknown.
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
        let logins = Logins { token_lifetime: Duration::from_millis(LIFETIME), token_renewal, ..Logins::default() };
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
