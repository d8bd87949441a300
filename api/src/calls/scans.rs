//! Runs scans. A scan is a read that is too long for the threads that serve connections, so it runs on a blocking
//! thread, on its own copy of the store.

use std::sync::Arc;

use actors::Node;
use kv::Store;
use tokio::sync::{Semaphore, oneshot};

use crate::budget::Budget;
use crate::errors::Error;

/// Chooses the queue for a read that runs on a blocking thread. Short reads have their own queue, so that a read of one
/// page of keys does not wait behind reads of the whole store.
#[derive(Clone, Copy)]
pub(crate) enum ScanLength {
    Short,
    Long,
}

/// Runs long reads (scans) on blocking threads, and limits how many run at once.
#[derive(Clone)]
pub(crate) struct Scans {
    node: Node,
    /// One semaphore for each [`ScanLength`].
    permits: [Arc<Semaphore>; 2],
}

impl Scans {
    /// `at_once` is the number of short scans that may run at the same time, and also the number of long ones.
    pub fn new(node: Node, at_once: usize) -> Self {
        Self { node, permits: [(); 2].map(|()| Arc::new(Semaphore::new(at_once))) }
    }

    /// Runs `work` on a blocking thread, with a copy of the store. If a memory `budget` is given, the work starts only
    /// when that budget has space. Dropping the returned future cancels the work, unless it has already started.
    pub fn run<T: Send + 'static, Work: FnOnce(&Store) -> Result<T, Error> + Send + 'static>(
        &self,
        length: ScanLength,
        budget: Option<Arc<Budget>>,
        work: Work,
    ) -> impl Future<Output = Result<T, Error>> + Send + use<T, Work> {
        let (node, permits, (mut reply, done)) =
            (self.node.clone(), self.permits[length as usize].clone(), oneshot::channel());
        // A separate task waits for the permit. The caller may be a stream that is not polled while its client does not
        // read, and would then hold a permit without using it.
        tokio::spawn(async move {
            let admitted = async {
                loop {
                    let permit = permits.clone().acquire_owned().await;
                    match budget.as_ref().filter(|budget| !budget.has_free_memory()) {
                        Some(budget) => (drop(permit), budget.until_free_memory().await),
                        None => return permit,
                    };
                }
            };
            let permit = tokio::select! {
                permit = admitted => permit,
                () = reply.closed() => return,
            };
            tokio::task::spawn_blocking(move || {
                let store = node.store().clone();
                let _ = reply.send(work(&store));
                drop(permit);
            });
        });
        async { done.await.unwrap_or(Err(Error::Stopped)) }
    }
}
