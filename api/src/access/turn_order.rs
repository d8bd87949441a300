//! A fair queue for password hashing.
//!
//! Any client can cause a hash by trying to log in, and each hash takes about 60 ms. Running one job is called a
//! *turn*. Turns alternate between the user that has waited longest and the host that has waited longest, whether their
//! passwords were right or wrong. A user that logs in from many hosts, or a host that logs in as many users, therefore
//! cannot crowd out the others: a job waits at most two turns for each other waiting user or host.
//!
//! The connections of one user at one host also take turns. The connections that have logged in successfully before
//! form a separate group, so password guesses from behind the same proxy can take only half of that user's turns.
//!
//! After a failed login, all requesters with recent failures wait nine times as long as the hash took. Guessing
//! therefore leaves the threads idle for nine tenths of the time.

use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

/// The capacity of the queue. When it overflows, the newest job of the requester with the most queued jobs is refused.
const QUEUED_JOBS: usize = 1024;
/// The number of slots in each table of [`TurnOrder`]. Users, hosts and connections are mapped to slots by a hash with
/// a random key, so an attacker cannot choose to share a victim's slot.
const RECORDS: usize = 4096;
/// Each count of failed logins is halved at this interval.
const FAILURE_HALF_LIFE: Duration = Duration::from_secs(10);
/// After a failed login, requesters with recent failures wait this many times as long as that login's hash took.
const BACKOFF_FACTOR: u32 = 9;

/// The user, host and connection that have asked for a password to be hashed. Each field but `fingerprint` is an index
/// into one of the tables of [`TurnOrder`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Requester {
    user: usize,
    host: usize,
    /// The slot for the combination of this user and this host.
    pair: usize,
    connection: usize,
    /// A full 64-bit hash of the connection and the user, which tells apart requesters that share a slot.
    fingerprint: u64,
}

impl Requester {
    pub fn new(hasher: &RandomState, client: SocketAddr, user: Option<&str>) -> Self {
        // An IPv6 host is identified by its /64 prefix, because one machine commonly owns all addresses in it.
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

/// How one user, host or connection has used the queue.
#[derive(Clone, Copy, Default)]
struct Usage {
    /// The sequence number of the last job that ran for this user, host or connection, or zero if none has run.
    last_turn: u64,
    /// How many jobs of this user, host or connection are in the queue.
    queued: usize,
}

/// The recent logins of one user from one host.
#[derive(Clone, Copy, Default)]
struct UserAtHost {
    /// The sequence number of the last job that ran for each of two groups of connections. Index 0 is for the
    /// connections that have not logged in successfully, and index 1 for those that have.
    last_turns: [u64; 2],
    /// The number of recent failed logins. It is halved every [`FAILURE_HALF_LIFE`].
    failures: u32,
}

/// A job in the queue.
struct Waiting<T> {
    requester: Requester,
    /// How many jobs had been run when this job was queued.
    arrived: u64,
    job: T,
}

/// The queue of hashing jobs. The module's comment gives the order in which they run.
pub(super) struct TurnOrder<T> {
    /// The queued jobs, in order of arrival.
    waiting: Vec<Waiting<T>>,
    /// How many jobs have been run so far. Each job that runs takes the next value as its sequence number.
    turns: u64,
    users: Vec<Usage>,
    hosts: Vec<Usage>,
    connections: Vec<Usage>,
    pairs: Vec<UserAtHost>,
    /// For each connection slot, the fingerprint of the last requester that logged in successfully. It is cleared when
    /// that requester fails.
    logged_in: Vec<Option<u64>>,
    /// When the counts of failures were last halved.
    last_halved: Instant,
    /// The jobs of requesters with recent failed logins do not run before this time.
    backoff_until: Instant,
}

impl<T> TurnOrder<T> {
    pub fn new(now: Instant) -> Self {
        let [users, hosts, connections] = [(); 3].map(|()| vec![Usage::default(); RECORDS]);
        let (pairs, logged_in) = (vec![UserAtHost::default(); RECORDS], vec![None; RECORDS]);
        Self {
            waiting: Vec::new(),
            turns: 0,
            users,
            hosts,
            connections,
            pairs,
            logged_in,
            last_halved: now,
            backoff_until: now,
        }
    }

    /// Returns the records of the requester's user, host and connection.
    fn usages(&mut self, requester: Requester) -> [&mut Usage; 3] {
        [&mut self.users[requester.user], &mut self.hosts[requester.host], &mut self.connections[requester.connection]]
    }

    /// Whether the last attempt of this user on this connection succeeded.
    fn is_logged_in(&self, requester: Requester) -> bool {
        self.logged_in[requester.connection] == Some(requester.fingerprint)
    }

    /// Whether the back-off applies: this user has recently failed at this host, and this connection has not logged in
    /// successfully.
    fn has_failed(&self, requester: Requester) -> bool {
        self.pairs[requester.pair].failures > 0 && !self.is_logged_in(requester)
    }

    /// Returns the sort key of a job. The job with the lowest key runs first.
    ///
    /// Each element is the sequence number of the last job that ran for some party, so a lower number means a longer
    /// wait. The parties are, in order:
    ///
    /// 1. the job's user, or on every other turn its host;
    /// 2. that user at that host;
    /// 3. whichever of user and host did not come first;
    /// 4. the connection's group: those that have logged in successfully, or those that have not;
    /// 5. the connection.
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

    /// Queues a job. If the queue overflows, removes and returns the newest job of the requester with the most queued
    /// jobs, which may be the job just queued.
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

    /// Removes and returns the next job to run. Returns `Err(None)` if the queue is empty, and `Err(Some(time))` if all
    /// queued jobs are held back until `time` because of failed logins.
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

    /// Records the outcome of a job that ran from `began` to `now`. A failure starts the back-off.
    pub fn on_done(&mut self, requester: Requester, has_succeeded: bool, began: Instant, now: Instant) {
        let logged_in = &mut self.logged_in[requester.connection];
        if has_succeeded {
            *logged_in = Some(requester.fingerprint);
        } else {
            logged_in.take_if(|fingerprint| *fingerprint == requester.fingerprint);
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

    /// Builds a requester with chosen slots. `user` and `host` must be below 64.
    fn requester(user: usize, host: usize, connection: usize) -> Requester {
        Requester { user, host, pair: user * 64 + host, connection, fingerprint: (user * RECORDS + connection) as u64 }
    }

    fn next(order: &mut TurnOrder<()>, now: Instant) -> Result<Requester, Option<Instant>> {
        order.pop(now).map(|(requester, ())| requester)
    }

    /// Returns the most turns that `other` has to wait, when it and all `competitors` log in again as soon as they are
    /// served.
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
        let (workers, hosts, users) = (
            competitors(|n| requester(1, 1, n)),
            competitors(|n| requester(1, n, n)),
            competitors(|n| requester(n, 1, n)),
        );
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
