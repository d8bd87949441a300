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
const REST_FACTOR: u32 = 9;

/// Whom a request is from. Each number is the position of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Claimant {
    user: usize,
    host: usize,
    /// That user at that host.
    pair: usize,
    connection: usize,
    /// A hash of the connection and the user.
    mark: u64,
}

impl Claimant {
    pub fn new(hasher: &RandomState, client: SocketAddr, user: Option<&str>) -> Self {
        // One machine commonly has a whole /64.
        let host = match client.ip().to_canonical() {
            IpAddr::V4(host) => u64::from(host.to_bits()),
            IpAddr::V6(host) => (host.to_bits() >> 64) as u64,
        };
        let hashes =
            [hasher.hash_one(user), hasher.hash_one(host), hasher.hash_one((host, user)), hasher.hash_one(client)];
        let [user_record, host, pair, connection] = hashes.map(|hash| hash as usize % RECORDS);
        Self { user: user_record, host, pair, connection, mark: hasher.hash_one((client, user)) }
    }
}

#[derive(Clone, Copy, Default)]
struct Share {
    /// The number of the last turn that it got, or zero.
    last_turn: u64,
    queued: usize,
}

#[derive(Clone, Copy, Default)]
struct Pair {
    /// For the connections that have not shown the right password, and for those that have.
    last_turns: [u64; 2],
    failures: u32,
}

struct Waiting<T> {
    claimant: Claimant,
    /// The number of the last turn before it came.
    arrived: u64,
    job: T,
}

pub(super) struct TurnOrder<T> {
    /// In the order they came.
    waiting: Vec<Waiting<T>>,
    turns: u64,
    users: Vec<Share>,
    hosts: Vec<Share>,
    connections: Vec<Share>,
    pairs: Vec<Pair>,
    /// By connection, the mark of the last request if that succeeded.
    proven: Vec<Option<u64>>,
    halved: Instant,
    rest_until: Instant,
}

impl<T> TurnOrder<T> {
    pub fn new(now: Instant) -> Self {
        let [users, hosts, connections] = [(); 3].map(|()| vec![Share::default(); RECORDS]);
        let (pairs, proven) = (vec![Pair::default(); RECORDS], vec![None; RECORDS]);
        Self { waiting: Vec::new(), turns: 0, users, hosts, connections, pairs, proven, halved: now, rest_until: now }
    }

    fn shares(&mut self, claimant: Claimant) -> [&mut Share; 3] {
        [&mut self.users[claimant.user], &mut self.hosts[claimant.host], &mut self.connections[claimant.connection]]
    }

    fn is_proven(&self, claimant: Claimant) -> bool {
        self.proven[claimant.connection] == Some(claimant.mark)
    }

    fn has_failed(&self, claimant: Claimant) -> bool {
        self.pairs[claimant.pair].failures > 0 && !self.is_proven(claimant)
    }

    /// The lowest is served first.
    fn rank(&self, &Waiting { claimant, arrived, .. }: &Waiting<T>) -> [u64; 5] {
        let (user, host) = (self.users[claimant.user].last_turn, self.hosts[claimant.host].last_turn);
        let [first, second] = if self.turns.is_multiple_of(2) { [user, host] } else { [host, user] };
        let groups = self.pairs[claimant.pair].last_turns;
        let connection = self.connections[claimant.connection].last_turn.max(arrived);
        [first, groups[0].max(groups[1]), second, groups[usize::from(self.is_proven(claimant))], connection]
    }

    fn remove(&mut self, position: usize) -> (Claimant, T) {
        let Waiting { claimant, job, .. } = self.waiting.remove(position);
        self.shares(claimant).into_iter().for_each(|share| share.queued -= 1);
        (claimant, job)
    }

    /// Returns the job that there is no room for.
    pub fn push(&mut self, claimant: Claimant, job: T, now: Instant) -> Option<T> {
        let halvings = (now - self.halved).as_secs() / FAILURE_HALF_LIFE.as_secs();
        if halvings > 0 {
            self.pairs.iter_mut().for_each(|pair| pair.failures >>= halvings.min(31));
            self.halved = now;
        }
        self.shares(claimant).into_iter().for_each(|share| share.queued += 1);
        self.waiting.push(Waiting { claimant, arrived: self.turns, job });
        if self.waiting.len() <= QUEUED_JOBS {
            return None;
        }
        let greed = |&position: &usize| {
            let claimant @ Claimant { user, host, connection, .. } = self.waiting[position].claimant;
            let queued = self.users[user].queued + self.hosts[host].queued;
            (queued, !self.is_proven(claimant), self.connections[connection].queued)
        };
        let greediest = (0..self.waiting.len()).max_by_key(greed)?;
        Some(self.remove(greediest).1)
    }

    /// The next job, or else until when to wait if no other comes.
    pub fn pop(&mut self, now: Instant) -> Result<(Claimant, T), Option<Instant>> {
        let may_run =
            |(_, waiting): &(usize, &Waiting<T>)| now >= self.rest_until || !self.has_failed(waiting.claimant);
        let first = self.waiting.iter().enumerate().filter(may_run).min_by_key(|(_, waiting)| self.rank(waiting));
        let (position, _) = first.ok_or((!self.waiting.is_empty()).then_some(self.rest_until))?;
        let (claimant, job) = self.remove(position);
        self.turns += 1;
        let (turn, group) = (self.turns, usize::from(self.is_proven(claimant)));
        self.shares(claimant).into_iter().for_each(|share| share.last_turn = turn);
        self.pairs[claimant.pair].last_turns[group] = turn;
        Ok((claimant, job))
    }

    pub fn on_done(&mut self, claimant: Claimant, has_succeeded: bool, began: Instant, now: Instant) {
        let proven = &mut self.proven[claimant.connection];
        *proven = if has_succeeded { Some(claimant.mark) } else { proven.filter(|&mark| mark != claimant.mark) };
        if !has_succeeded {
            let failures = &mut self.pairs[claimant.pair].failures;
            *failures = failures.saturating_add(1);
            self.rest_until = now + (now - began) * REST_FACTOR;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HASH: Duration = Duration::from_millis(60);

    /// Users and hosts are numbered below 64.
    fn claimant(user: usize, host: usize, connection: usize) -> Claimant {
        Claimant { user, host, pair: user * 64 + host, connection, mark: (user * RECORDS + connection) as u64 }
    }

    fn next(order: &mut TurnOrder<()>, now: Instant) -> Result<Claimant, Option<Instant>> {
        order.pop(now).map(|(claimant, ())| claimant)
    }

    /// The most turns that `other` waits, while all of them log in again as soon as they have their answer.
    fn longest_wait(crowd: &[Claimant], other: Claimant) -> usize {
        let now = Instant::now();
        let (mut order, mut waited, mut longest) = (TurnOrder::new(now), 0, 0);
        crowd.iter().for_each(|&claimant| _ = order.push(claimant, (), now));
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
        let crowd = |member: fn(usize) -> Claimant| Vec::from_iter((1..50).map(member));
        let (workers, hosts, users) =
            (crowd(|n| claimant(1, 1, n)), crowd(|n| claimant(1, n, n)), crowd(|n| claimant(n, 1, n)));
        for (crowd, other) in [
            (&workers, claimant(0, 1, 0)),
            (&workers, claimant(1, 0, 0)),
            (&hosts, claimant(0, 1, 0)),
            (&users, claimant(1, 0, 0)),
        ] {
            assert!(longest_wait(crowd, other) <= 3, "{other:?}");
        }
        assert!(longest_wait(&workers, claimant(1, 1, 0)) <= workers.len() + 1);
    }

    #[test]
    fn a_flood_that_fills_the_queue_loses_its_own_requests() {
        let (now, flood) = (Instant::now(), claimant(1, 1, 1));
        let mut order = TurnOrder::new(now);
        let refused = (0..2 * QUEUED_JOBS).filter_map(|_| order.push(flood, flood, now)).count();
        assert_eq!(refused, QUEUED_JOBS);
        let others = [claimant(2, 1, 2), claimant(1, 2, 3), claimant(1, 1, 4)];
        others.iter().for_each(|&other| assert_eq!(order.push(other, other, now), Some(flood)));
        let served = [(); 5].map(|()| order.pop(now).unwrap().0);
        assert!(others.iter().all(|other| served.contains(other)), "{served:?}");
    }

    #[test]
    fn a_connection_that_has_logged_in_is_not_held_up_by_guesses_at_its_user_from_its_host_until_it_fails() {
        let (began, known) = (Instant::now(), claimant(1, 1, 1));
        let (mut order, now) = (TurnOrder::new(began), began + HASH);
        order.on_done(known, true, began, now);
        order.on_done(claimant(1, 1, 2), false, began, now);
        for connection in [3, 4, 1, 1] {
            order.push(claimant(1, 1, connection), (), now);
        }
        assert_eq!(next(&mut order, now), Ok(known));
        order.on_done(known, false, began, now);
        assert_eq!(next(&mut order, now + REST_FACTOR * HASH), Ok(claimant(1, 1, 3)));
    }

    #[test]
    fn after_a_failure_only_those_who_have_failed_wait_and_it_is_forgotten_in_time() {
        let (began, wrong, right) = (Instant::now(), claimant(1, 1, 1), claimant(2, 1, 2));
        let (mut order, now) = (TurnOrder::new(began), began + HASH);
        order.on_done(wrong, false, began, now);
        for claimant in [wrong, right] {
            order.push(claimant, (), now);
        }
        assert_eq!([next(&mut order, now), next(&mut order, now)], [Ok(right), Err(Some(now + REST_FACTOR * HASH))]);
        assert_eq!(next(&mut order, now + REST_FACTOR * HASH), Ok(wrong));
        order.push(right, (), now + FAILURE_HALF_LIFE);
        assert!(!order.has_failed(wrong));
    }
}
