//! Schedules long work, such as encoding a large response, so that short requests on the same thread stay fast.
//!
//! Long work is cut into pieces of a few tens of KiB. If 200 large responses merely yielded between their pieces, a
//! small request would wait for 200 pieces at each `await`. Instead, each piece waits in a queue for a *turn*, which is
//! the permission to run. The thread grants one turn, and runs all its other ready tasks before it grants the next.

use tokio::sync::{mpsc, oneshot};

/// One thread's queue of long work. Each entry waits for a turn, which is the permission to run one piece of that work.
/// The queue needs no limit, because each stream waits for at most one turn at a time.
#[derive(Clone)]
pub(crate) struct Turns(mpsc::UnboundedSender<oneshot::Sender<()>>);

impl Turns {
    /// Returns the queue and the future that grants its turns. Spawn that future on the thread whose tasks use the
    /// queue.
    pub fn new() -> (Self, impl Future<Output = ()> + Send) {
        let (turns, mut queue) = mpsc::unbounded_channel::<oneshot::Sender<()>>();
        (Self(turns), async move {
            while let Some(next) = queue.recv().await {
                if next.send(()).is_ok() {
                    // `yield_now` returns only after the other ready tasks have run and the sockets have been polled.
                    tokio::task::yield_now().await;
                }
            }
        })
    }

    /// Joins the queue immediately, and returns a future that resolves when the caller may run its next piece of work.
    /// Ignore the future's result.
    pub fn queue(&self) -> oneshot::Receiver<()> {
        let (turn, given) = oneshot::channel();
        let _ = self.0.send(turn);
        given
    }

    /// Waits until the caller may run its next piece of long work.
    pub async fn take(&self) {
        let _ = self.queue().await;
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::*;

    #[tokio::test]
    async fn a_short_task_does_not_wait_for_every_queued_piece() {
        let ((turns, dispatcher), pieces) = (Turns::new(), Arc::new(AtomicUsize::new(0)));
        tokio::spawn(dispatcher);
        for _ in 0..200 {
            let (turns, pieces) = (turns.clone(), pieces.clone());
            tokio::spawn(async move {
                loop {
                    turns.take().await;
                    pieces.fetch_add(1, Ordering::Relaxed);
                }
            });
        }
        turns.take().await;
        turns.take().await;
        let before = pieces.load(Ordering::Relaxed);
        for _ in 0..10 {
            tokio::spawn(tokio::task::yield_now()).await.unwrap();
        }
        assert!((1..=40).contains(&(pieces.load(Ordering::Relaxed) - before)));
    }
}
