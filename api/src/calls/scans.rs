//! Runs long reads away from the threads that serve connections, on a snapshot of the store.

use std::sync::Arc;

use actors::Node;
use kv::Store;
use tokio::sync::{Semaphore, oneshot};

use crate::budget::Budget;
use crate::errors::Error;

/// Short scans have a queue of their own, so that a page of keys does not wait for whole stores to be read.
#[derive(Clone, Copy)]
pub(crate) enum ScanLength {
    Short,
    Long,
}

#[derive(Clone)]
pub(crate) struct Scans {
    node: Node,
    permits: [Arc<Semaphore>; 2],
}

impl Scans {
    /// So many of each length run at once.
    pub fn new(node: Node, at_once: usize) -> Self {
        Self { node, permits: [(); 2].map(|()| Arc::new(Semaphore::new(at_once))) }
    }

    /// With a `budget`, the work waits for room in it. The work is dropped if the future is, unless it has begun.
    pub fn run<T: Send + 'static, Work: FnOnce(&Store) -> Result<T, Error> + Send + 'static>(
        &self,
        length: ScanLength,
        budget: Option<Arc<Budget>>,
        work: Work,
    ) -> impl Future<Output = Result<T, Error>> + Send + use<T, Work> {
        let (node, permits, (mut reply, done)) =
            (self.node.clone(), self.permits[length as usize].clone(), oneshot::channel());
        // A task of its own takes the place. The caller may be a stream that is not polled while its client does not read.
        tokio::spawn(async move {
            let admitted = async {
                loop {
                    let permit = permits.clone().acquire_owned().await;
                    match budget.as_ref().filter(|budget| !budget.has_room()) {
                        Some(budget) => (drop(permit), budget.room().await),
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
