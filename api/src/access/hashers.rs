//! The thread pool that hashes passwords. [`TurnOrder`] decides which waiting job runs next.

use std::hash::RandomState;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::sync::oneshot;

use super::turn_order::{Requester, TurnOrder};
use crate::errors::Error;

/// A job that hashes or checks a password. The job returns whether it succeeded, or `None` if it was skipped because
/// its client had gone.
type Work = Box<dyn FnOnce() -> Option<bool> + Send>;

struct Queue {
    order: TurnOrder<Work>,
    threads: usize,
    idle_threads: usize,
    /// Set when the pool is dropped, which makes the threads exit.
    is_closed: bool,
}

/// The state that the pool shares with its threads.
struct Shared {
    queue: Mutex<Queue>,
    /// Wakes an idle thread when a job is queued or the pool is closed.
    wakeup: Condvar,
}

impl Shared {
    /// The loop of one thread: runs jobs until the pool is closed.
    fn serve(&self) {
        let mut queue = self.queue.lock();
        while !queue.is_closed {
            let began = Instant::now();
            match queue.order.pop(began) {
                Ok((requester, work)) => {
                    if let Some(has_succeeded) = MutexGuard::unlocked(&mut queue, work) {
                        queue.order.on_done(requester, has_succeeded, began, Instant::now());
                    }
                }
                Err(until) => {
                    queue.idle_threads += 1;
                    match until {
                        Some(until) => _ = self.wakeup.wait_until(&mut queue, until),
                        None => self.wakeup.wait(&mut queue),
                    }
                    queue.idle_threads -= 1;
                }
            }
        }
    }
}

/// A pool of threads that hash and check passwords.
pub(crate) struct Hashers {
    shared: Arc<Shared>,
    max_threads: usize,
    /// The random keys with which [`Requester::new`] hashes users and addresses.
    hash_keys: RandomState,
}

impl Hashers {
    /// Creates a pool without threads. Up to `max_threads` are started as jobs arrive.
    pub fn new(max_threads: usize) -> Self {
        let queue = Queue { order: TurnOrder::new(Instant::now()), threads: 0, idle_threads: 0, is_closed: false };
        let shared = Arc::new(Shared { queue: queue.into(), wakeup: Condvar::new() });
        Self { shared, max_threads, hash_keys: RandomState::new() }
    }

    /// Queues `work` for `user` at the address `client`, and returns its result. A result of `None` counts as a failed
    /// login, which delays that client's next attempts. Fails with `TooManyRequests` if the job is dropped from a full
    /// queue.
    ///
    /// Pass `None` as the user if no user has the name that the client gave. Failures are counted for each user name,
    /// so a client could otherwise avoid the delay by making up a new name for each attempt.
    pub async fn run<T: Send + 'static>(
        &self,
        (client, user): (SocketAddr, Option<&str>),
        work: impl FnOnce() -> Option<T> + Send + 'static,
    ) -> Result<Option<T>, Error> {
        let (reply, result) = oneshot::channel();
        let work = Box::new(move || {
            let result = (!reply.is_closed()).then(work)?;
            let has_succeeded = result.is_some();
            let _ = reply.send(result);
            Some(has_succeeded)
        });
        self.submit(Requester::new(&self.hash_keys, client, user), work)?;
        result.await.map_err(|_| Error::TooManyRequests)
    }

    /// Queues a job, and starts another thread if none is idle and the limit allows it.
    fn submit(&self, requester: Requester, work: Work) -> Result<(), Error> {
        let mut queue = self.shared.queue.lock();
        if queue.idle_threads == 0 && queue.threads < self.max_threads {
            let shared = self.shared.clone();
            let started = std::thread::Builder::new().name("passwords".to_owned()).spawn(move || shared.serve());
            queue.threads += usize::from(started.is_ok());
        }
        if queue.threads == 0 {
            return Err(Error::TooManyRequests);
        }
        queue.order.push(requester, work, Instant::now());
        self.shared.wakeup.notify_one();
        Ok(())
    }
}

impl Drop for Hashers {
    fn drop(&mut self) {
        self.shared.queue.lock().is_closed = true;
        self.shared.wakeup.notify_all();
    }
}
