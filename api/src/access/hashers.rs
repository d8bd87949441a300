//! The threads that hash passwords, and the order in which they serve.
//!
//! Anyone can ask for a hash by trying to log in, and each takes about 60 ms. So the turn goes first to a connection
//! that has shown this user's password before, then to whoever has asked for least in vain. Those who have just failed
//! leave the threads idle for nine tenths of the time.

use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::sync::oneshot;

use crate::errors::Error;

/// Past this, the job that would be served last is refused.
const QUEUED_JOBS: usize = 1024;
/// Claimants share this many counters of each kind, by a hash that they cannot foresee.
const COUNTERS: usize = 4096;
const HALF_LIFE: Duration = Duration::from_secs(10);
/// After a failure, those who have failed wait this many times as long as it took.
const REST_FACTOR: u32 = 9;

#[derive(Clone, Copy)]
struct Claimant {
    /// Those of its counters: for its host with the user that it names, its host, and its connection.
    places: [usize; 3],
    /// A hash of its connection and that user.
    mark: u64,
}

struct Job {
    claimant: Claimant,
    /// Returns whether the request was honest, or `None` if its client has gone.
    work: Box<dyn FnOnce() -> Option<bool> + Send>,
}

struct Queue {
    /// In the order they came.
    jobs: Vec<Job>,
    /// The requests that have not succeeded, or not yet. There is a row for each place of a [`Claimant`].
    debts: [Vec<u32>; 3],
    /// By host and user.
    failures: Vec<u32>,
    /// By connection, the mark of the last request if that succeeded.
    proven: Vec<Option<u64>>,
    halved: Instant,
    rest_until: Instant,
    threads: usize,
    idle_threads: usize,
    is_closed: bool,
}

impl Queue {
    fn new(now: Instant) -> Self {
        let counters = || vec![0; COUNTERS];
        Self {
            jobs: Vec::new(),
            debts: [counters(), counters(), counters()],
            failures: counters(),
            proven: vec![None; COUNTERS],
            halved: now,
            rest_until: now,
            threads: 0,
            idle_threads: 0,
            is_closed: false,
        }
    }

    fn has_failed(&self, claimant: Claimant) -> bool {
        self.failures[claimant.places[0]] > 0 && !self.is_proven(claimant)
    }

    fn is_proven(&self, claimant: Claimant) -> bool {
        self.proven[claimant.places[2]] == Some(claimant.mark)
    }

    /// The lowest is served first.
    fn rank(&self, place: usize) -> ([bool; 2], [u32; 3], usize) {
        let claimant = self.jobs[place].claimant;
        (
            [!self.is_proven(claimant), self.has_failed(claimant)],
            [0, 1, 2].map(|row| self.debts[row][claimant.places[row]]),
            place,
        )
    }

    fn add_debt(&mut self, claimant: Claimant, change: i32) {
        for (row, place) in self.debts.iter_mut().zip(claimant.places) {
            row[place] = row[place].saturating_add_signed(change);
        }
    }

    /// Returns the job that there is no room for.
    fn push(&mut self, job: Job, now: Instant) -> Option<Job> {
        let halvings = (now - self.halved).as_secs() / HALF_LIFE.as_secs();
        if halvings > 0 {
            let counters = self.debts.iter_mut().flatten().chain(&mut self.failures);
            counters.for_each(|count| *count >>= halvings.min(31));
            self.halved = now;
        }
        self.add_debt(job.claimant, 1);
        self.jobs.push(job);
        let is_over = self.jobs.len() > QUEUED_JOBS;
        let last = is_over.then(|| (0..self.jobs.len()).max_by_key(|&place| self.rank(place))).flatten();
        last.map(|place| self.jobs.remove(place))
    }

    /// The next job, or else until when to wait if no other comes.
    fn pop(&mut self, now: Instant) -> Result<Job, Option<Instant>> {
        let first = (0..self.jobs.len()).min_by_key(|&place| self.rank(place)).ok_or(None)?;
        if self.has_failed(self.jobs[first].claimant) && now < self.rest_until {
            return Err(Some(self.rest_until));
        }
        Ok(self.jobs.remove(first))
    }

    fn on_done(&mut self, claimant: Claimant, was_honest: bool, began: Instant, now: Instant) {
        let proven = &mut self.proven[claimant.places[2]];
        *proven = if was_honest { Some(claimant.mark) } else { proven.filter(|&mark| mark != claimant.mark) };
        if was_honest {
            return self.add_debt(claimant, -1);
        }
        self.failures[claimant.places[0]] = self.failures[claimant.places[0]].saturating_add(1);
        self.rest_until = now + (now - began) * REST_FACTOR;
    }
}

struct Shared {
    queue: Mutex<Queue>,
    bell: Condvar,
}

impl Shared {
    fn serve(&self) {
        let mut queue = self.queue.lock();
        while !queue.is_closed {
            let began = Instant::now();
            match queue.pop(began) {
                Ok(Job { claimant, work }) => {
                    if let Some(was_honest) = MutexGuard::unlocked(&mut queue, work) {
                        queue.on_done(claimant, was_honest, began, Instant::now());
                    }
                }
                Err(until) => {
                    queue.idle_threads += 1;
                    match until {
                        Some(until) => _ = self.bell.wait_until(&mut queue, until),
                        None => self.bell.wait(&mut queue),
                    }
                    queue.idle_threads -= 1;
                }
            }
        }
    }
}

pub(crate) struct Hashers {
    shared: Arc<Shared>,
    most_threads: usize,
    places: RandomState,
}

impl Hashers {
    /// Threads start as they are needed.
    pub fn new(most_threads: usize) -> Self {
        let shared = Arc::new(Shared { queue: Queue::new(Instant::now()).into(), bell: Condvar::new() });
        Self { shared, most_threads, places: RandomState::new() }
    }

    fn claimant(&self, client: SocketAddr, user: Option<&str>) -> Claimant {
        // One machine commonly has a whole /64.
        let host = match client.ip().to_canonical() {
            IpAddr::V4(host) => u64::from(host.to_bits()),
            IpAddr::V6(host) => (host.to_bits() >> 64) as u64,
        };
        let hashes = [self.places.hash_one((host, user)), self.places.hash_one(host), self.places.hash_one(client)];
        Claimant { places: hashes.map(|hash| hash as usize % COUNTERS), mark: self.places.hash_one((client, user)) }
    }

    /// Runs `work` in its turn. A result of `None` counts against the client. All names that are no user's must be
    /// given as `None`, or each new one would start with a clean record.
    pub async fn run<T: Send + 'static>(
        &self,
        (client, user): (SocketAddr, Option<&str>),
        work: impl FnOnce() -> Option<T> + Send + 'static,
    ) -> Result<Option<T>, Error> {
        let (reply, result) = oneshot::channel();
        let work = Box::new(move || {
            let result = (!reply.is_closed()).then(work)?;
            let was_honest = result.is_some();
            let _ = reply.send(result);
            Some(was_honest)
        });
        self.submit(Job { claimant: self.claimant(client, user), work })?;
        result.await.map_err(|_| Error::TooManyRequests)
    }

    fn submit(&self, job: Job) -> Result<(), Error> {
        let mut queue = self.shared.queue.lock();
        if queue.idle_threads == 0 && queue.threads < self.most_threads {
            let shared = self.shared.clone();
            let started = std::thread::Builder::new().name("passwords".to_owned()).spawn(move || shared.serve());
            queue.threads += usize::from(started.is_ok());
        }
        if queue.threads == 0 {
            return Err(Error::TooManyRequests);
        }
        queue.push(job, Instant::now());
        self.shared.bell.notify_one();
        Ok(())
    }
}

impl Drop for Hashers {
    fn drop(&mut self) {
        self.shared.queue.lock().is_closed = true;
        self.shared.bell.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HASH: Duration = Duration::from_millis(60);

    fn claimant(places: [usize; 3]) -> Claimant {
        Claimant { places, mark: (places[0] * COUNTERS + places[2]) as u64 }
    }

    fn job(places: [usize; 3]) -> Job {
        Job { claimant: claimant(places), work: Box::new(|| None) }
    }

    fn next(queue: &mut Queue, now: Instant) -> Result<[usize; 3], Option<Instant>> {
        queue.pop(now).map(|job| job.claimant.places)
    }

    #[test]
    fn another_host_user_or_connection_goes_before_a_flood_that_fills_the_queue() {
        let (now, flood) = (Instant::now(), [1, 1, 1]);
        let mut queue = Queue::new(now);
        let refused = (0..2 * QUEUED_JOBS).filter_map(|_| queue.push(job(flood), now)).count();
        assert_eq!(refused, QUEUED_JOBS);
        let others = [[3, 2, 4], [2, 1, 3], [1, 1, 2]];
        for &other in others.iter().rev() {
            assert_eq!(queue.push(job(other), now).map(|job| job.claimant.places), Some(flood));
        }
        assert_eq!([(); 3].map(|()| next(&mut queue, now)), others.map(Ok));
    }

    #[test]
    fn a_connection_that_has_logged_in_goes_before_guesses_at_its_own_user_from_its_own_host_until_it_fails() {
        let (began, known) = (Instant::now(), [1, 1, 1]);
        let (mut queue, now) = (Queue::new(began), began + HASH);
        queue.on_done(claimant(known), true, began, now);
        queue.on_done(claimant([1, 1, 2]), false, began, now);
        for connection in [3, 4, 1, 1] {
            queue.push(job([1, 1, connection]), now);
        }
        assert_eq!(next(&mut queue, now), Ok(known));
        queue.on_done(claimant(known), false, began, now);
        assert_eq!(next(&mut queue, now + REST_FACTOR * HASH), Ok([1, 1, 3]));
    }

    #[test]
    fn after_a_failure_only_those_who_have_failed_wait_and_it_is_forgotten_in_time() {
        let (began, wrong, right) = (Instant::now(), [1, 1, 1], [2, 1, 2]);
        let (mut queue, now) = (Queue::new(began), began + HASH);
        queue.on_done(claimant(wrong), false, began, now);
        for places in [wrong, right] {
            queue.push(job(places), now);
        }
        assert_eq!([next(&mut queue, now), next(&mut queue, now)], [Ok(right), Err(Some(now + REST_FACTOR * HASH))]);
        assert_eq!(next(&mut queue, now + REST_FACTOR * HASH), Ok(wrong));
        queue.push(job(right), now + HALF_LIFE);
        assert!(!queue.has_failed(claimant(wrong)));
    }
}
