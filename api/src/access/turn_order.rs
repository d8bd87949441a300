//! The order in which requests for a password hash are served.
//!
//! Anyone can ask for a hash by trying to log in, and each takes about 60 ms. Turns go alternately to the user and to
//! the host that has waited longest for one, whether its passwords were right or wrong. So a user with many hosts, or a
//! host with many users, cannot keep another waiting for more than two turns for each user or host that waits.
//!
//! The connections of one user at one host take turns too. Those that have shown the right password before count as a
//! group of their own, so that guesses from behind the same proxy can take only half of that user's turns.
//! Finally, those who have just failed leave the threads idle for nine tenths of the time.

use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

/// Past this, the newest request of whoever has most in the queue is refused.
const QUEUED_JOBS: usize = 1024;
/// Claimants share this many records of each kind, by a hash that they cannot foresee.
const RECORDS: usize = 4096;
const FAILURE_HALF_LIFE: Duration = Duration::from_secs(10);
/// After a failure, those who have failed wait this many times as long as it took.
const BACKOFF_FACTOR: u32 = 9;

/// Whom a request is from. Each number is the position of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Requester {
    user: usize,
    host: usize,
    /// That user at that host.
    pair: usize,
    connection: usize,
    /// A hash of the connection and the user.
    fingerprint: u64,
}

impl Requester {
    pub fn new(hasher: &RandomState, client: SocketAddr, user: Option<&str>) -> Self {
        // One machine commonly has a whole /64.
        let host = match client.ip().to_canonical() {
            IpAddr::V4(host) => u64::from(host.to_bits()),
            IpAddr::V6(host) => (host.to_bits() >> 64) as u64,
        };
        let hashes =
            [hasher.hash_one(user), hasher.hash_one(host), hasher.hash_one((host, user)), hasher.hash_one(client)];
        let [user_record, host, pair, connection] = hashes.map(|hash| hash as usize % RECORDS);
        Self { user: user_record, host, pair, connection, fingerprint: hasher.hash_one((client, user)) }
    }
}

#[derive(Clone, Copy, Default)]
struct Usage {
    /// The number of the last turn that it got, or zero.
    last_turn: u64,
    queued: usize,
}

#[derive(Clone, Copy, Default)]
struct UserAtHost {
    /// For the connections that have not shown the right password, and for those that have.
    last_turns: [u64; 2],
    failures: u32,
}

struct Waiting<T> {
    requester: Requester,
    /// The number of the last turn before it came.
    arrived: u64,
    job: T,
}

pub(super) struct TurnOrder<T> {
    /// In the order they came.
    waiting: Vec<Waiting<T>>,
    turns: u64,
    users: Vec<Usage>,
    hosts: Vec<Usage>,
    connections: Vec<Usage>,
    pairs: Vec<UserAtHost>,
    /// By connection, the mark of the last request if that succeeded.
    logged_in: Vec<Option<u64>>,
    last_halved: Instant,
    backoff_until: Instant,
}

impl<T> TurnOrder<T> {
    pub fn new(now: Instant) -> Self {
        let [users, hosts, connections] = [(); 3].map(|()| vec![Usage::default(); RECORDS]);
        let (pairs, logged_in) = (vec![UserAtHost::default(); RECORDS], vec![None; RECORDS]);
        Self { waiting: Vec::new(), turns: 0, users, hosts, connections, pairs, logged_in, last_halved: now, backoff_until: now }
    }

    fn usages(&mut self, requester: Requester) -> [&mut Usage; 3] {
        [&mut self.users[requester.user], &mut self.hosts[requester.host], &mut self.connections[requester.connection]]
    }

    fn is_logged_in(&self, requester: Requester) -> bool {
        self.logged_in[requester.connection] == Some(requester.fingerprint)
    }

    fn has_failed(&self, requester: Requester) -> bool {
        self.pairs[requester.pair].failures > 0 && !self.is_logged_in(requester)
    }

    /// The lowest is served first.
    fn rank(&self, &Waiting { requester, arrived, .. }: &Waiting<T>) -> [u64; 5] {
        let (user, host) = (self.users[requester.user].last_turn, self.hosts[requester.host].last_turn);
        let [first, second] = if self.turns.is_multiple_of(2) { [user, host] } else { [host, user] };
        let groups = self.pairs[requester.pair].last_turns;
        let connection = self.connections[requester.connection].last_turn.max(arrived);
        [first, groups[0].max(groups[1]), second, groups[usize::from(self.is_logged_in(requester))], connection]
    }

    fn remove(&mut self, position: usize) -> (Requester, T) {
        let Waiting { requester, job, .. } = self.waiting.remove(position);
        self.usages(requester).into_iter().for_each(|usage| usage.queued -= 1);
        (requester, job)
    }

    /// Returns the job that there is no room for.
    pub fn push(&mut self, requester: Requester, job: T, now: Instant) -> Option<T> {
        let halvings = (now - self.last_halved).as_secs() / FAILURE_HALF_LIFE.as_secs();
        if halvings > 0 {
            self.pairs.iter_mut().for_each(|pair| pair.failures >>= halvings.min(31));
            self.last_halved = now;
        }
        self.usages(requester).into_iter().for_each(|usage| usage.queued += 1);
        self.waiting.push(Waiting { requester, arrived: self.turns, job });
        if self.waiting.len() <= QUEUED_JOBS {
            return None;
        }
        let queue_usage = |&position: &usize| {
            let requester @ Requester { user, host, connection, .. } = self.waiting[position].requester;
            let queued = self.users[user].queued + self.hosts[host].queued;
            (queued, !self.is_logged_in(requester), self.connections[connection].queued)
        };
        let heaviest = (0..self.waiting.len()).max_by_key(queue_usage)?;
        Some(self.remove(heaviest).1)
    }

    /// The next job, or else until when to wait if no other comes.
    pub fn pop(&mut self, now: Instant) -> Result<(Requester, T), Option<Instant>> {
        let may_run =
            |(_, waiting): &(usize, &Waiting<T>)| now >= self.backoff_until || !self.has_failed(waiting.requester);
        let first = self.waiting.iter().enumerate().filter(may_run).min_by_key(|(_, waiting)| self.rank(waiting));
        let (position, _) = first.ok_or((!self.waiting.is_empty()).then_some(self.backoff_until))?;
        let (requester, job) = self.remove(position);
        self.turns += 1;
        let (turn, group) = (self.turns, usize::from(self.is_logged_in(requester)));
        self.usages(requester).into_iter().for_each(|usage| usage.last_turn = turn);
        self.pairs[requester.pair].last_turns[group] = turn;
        Ok((requester, job))
    }

    pub fn on_done(&mut self, requester: Requester, has_succeeded: bool, began: Instant, now: Instant) {
        let logged_in = &mut self.logged_in[requester.connection];
        *logged_in = if has_succeeded { Some(requester.fingerprint) } else { logged_in.filter(|&fingerprint| fingerprint != requester.fingerprint) };
        if !has_succeeded {
            let failures = &mut self.pairs[requester.pair].failures;
            *failures = failures.saturating_add(1);
            self.backoff_until = now + (now - began) * BACKOFF_FACTOR;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HASH: Duration = Duration::from_millis(60);

    /// Users and hosts are numbered below 64.
    fn requester(user: usize, host: usize, connection: usize) -> Requester {
        Requester { user, host, pair: user * 64 + host, connection, fingerprint: (user * RECORDS + connection) as u64 }
    }

    fn next(order: &mut TurnOrder<()>, now: Instant) -> Result<Requester, Option<Instant>> {
        order.pop(now).map(|(requester, ())| requester)
    }

    /// The most turns that `other` waits, while all of them log in again as soon as they have their answer.
    fn longest_wait(competitors: &[Requester], other: Requester) -> usize {
        let now = Instant::now();
        let (mut order, mut waited, mut longest) = (TurnOrder::new(now), 0, 0);
        competitors.iter().for_each(|&requester| _ = order.push(requester, (), now));
        for turn in 0..1000 {
            if turn == 200 {
                order.push(other, (), now);
            }
            let served = next(&mut order, now).unwrap();
            order.on_done(served, true, now, now);
            order.push(served, (), now);
            waited = if served == other || turn < 200 { 0 } else { waited + 1 };
            longest = longest.max(waited);
        }
        longest
    }

    #[test]
    fn right_passwords_from_many_connections_hosts_or_users_keep_nobody_waiting() {
        let competitors = |member: fn(usize) -> Requester| Vec::from_iter((1..50).map(member));
        let (workers, hosts, users) =
            (competitors(|n| requester(1, 1, n)), competitors(|n| requester(1, n, n)), competitors(|n| requester(n, 1, n)));
        for (competitors, other) in [
            (&workers, requester(0, 1, 0)),
            (&workers, requester(1, 0, 0)),
            (&hosts, requester(0, 1, 0)),
            (&users, requester(1, 0, 0)),
        ] {
            assert!(longest_wait(competitors, other) <= 3, "{other:?}");
        }
        assert!(longest_wait(&workers, requester(1, 1, 0)) <= workers.len() + 1);
    }

    #[test]
    fn a_flood_that_fills_the_queue_loses_its_own_requests() {
        let (now, flood) = (Instant::now(), requester(1, 1, 1));
        let mut order = TurnOrder::new(now);
        let refused = (0..2 * QUEUED_JOBS).filter_map(|_| order.push(flood, flood, now)).count();
        assert_eq!(refused, QUEUED_JOBS);
        let others = [requester(2, 1, 2), requester(1, 2, 3), requester(1, 1, 4)];
        others.iter().for_each(|&other| assert_eq!(order.push(other, other, now), Some(flood)));
        let served = [(); 5].map(|()| order.pop(now).unwrap().0);
        assert!(others.iter().all(|other| served.contains(other)), "{served:?}");
    }

    #[test]
    fn a_connection_that_has_logged_in_is_not_held_up_by_guesses_at_its_user_from_its_host_until_it_fails() {
        let (began, known) = (Instant::now(), requester(1, 1, 1));
        let (mut order, now) = (TurnOrder::new(began), began + HASH);
        order.on_done(known, true, began, now);
        order.on_done(requester(1, 1, 2), false, began, now);
        for connection in [3, 4, 1, 1] {
            order.push(requester(1, 1, connection), (), now);
        }
        assert_eq!(next(&mut order, now), Ok(known));
        order.on_done(known, false, began, now);
        assert_eq!(next(&mut order, now + BACKOFF_FACTOR * HASH), Ok(requester(1, 1, 3)));
    }

    #[test]
    fn the_backoff_delays_only_requesters_that_failed_and_failures_are_forgotten_in_time() {
        let (began, wrong, right) = (Instant::now(), requester(1, 1, 1), requester(2, 1, 2));
        let (mut order, now) = (TurnOrder::new(began), began + HASH);
        order.on_done(wrong, false, began, now);
        for requester in [wrong, right] {
            order.push(requester, (), now);
        }
        assert_eq!([next(&mut order, now), next(&mut order, now)], [Ok(right), Err(Some(now + BACKOFF_FACTOR * HASH))]);
        assert_eq!(next(&mut order, now + BACKOFF_FACTOR * HASH), Ok(wrong));
        order.push(right, (), now + FAILURE_HALF_LIFE);
        assert!(!order.has_failed(wrong));
    }
}
