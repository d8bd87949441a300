//! Pools of threads for client connections. A connection stays on one thread, so its streams never contend with another
//! thread for the connection's locks.

use std::io;
use std::sync::Arc;

use actix_rt::ArbiterHandle;

use crate::turns::Turns;

/// A pool of threads that grows on demand. A new thread starts only when all existing threads have a connection, so a
/// member that has never had a client has no thread in the pool.
pub(super) struct Pool {
    name: &'static str,
    max_threads: usize,
    threads: Vec<Thread>,
}

/// A handle to one thread of a pool. Each clone outside the pool counts as one connection on that thread.
#[derive(Clone)]
pub(super) struct Thread {
    pub arbiter: ArbiterHandle,
    pub turns: Turns,
    /// The reference count of this `Arc`, less one for the pool's own handle, is the number of connections on the
    /// thread.
    users: Arc<()>,
}

impl Pool {
    pub fn new(name: &'static str, max_threads: usize) -> Self {
        Self { name, max_threads, threads: Vec::new() }
    }

    /// Returns the thread with the fewest connections. If all threads have a connection and the pool may grow, starts a
    /// new thread instead.
    pub fn assign(&mut self) -> io::Result<Thread> {
        let users = |thread: &&Thread| Arc::strong_count(&thread.users) - 1;
        let least_used = self.threads.iter().min_by_key(users);
        let suffices = least_used.is_some_and(|thread| users(&thread) == 0) || self.threads.len() >= self.max_threads;
        match least_used.cloned() {
            Some(thread) if suffices => Ok(thread),
            thread => self.start().or_else(|error| thread.ok_or(error)),
        }
    }

    fn start(&mut self) -> io::Result<Thread> {
        let name = format!("{}-{}", self.name, self.threads.len());
        let arbiter = actors::start_arbiter(name)?;
        let (turns, dispatcher) = Turns::new();
        arbiter.spawn(dispatcher);
        self.threads.push(Thread { arbiter, turns, users: Arc::default() });
        Ok(self.threads[self.threads.len() - 1].clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn threads_start_as_they_are_needed_and_connections_go_to_the_least_used() {
        actix_rt::System::new().block_on(async {
            let mut pool = Pool::new("test", 2);
            (0..3).for_each(|_| drop(pool.assign().unwrap()));
            assert_eq!(pool.threads.len(), 1);
            let _held = [(); 4].map(|()| pool.assign().unwrap());
            assert_eq!(Vec::from_iter(pool.threads.iter().map(|thread| Arc::strong_count(&thread.users))), [3, 3]);
        });
    }
}
