//! Lets long work share a thread with short work.
//!
//! If each of 200 large answers merely yielded between its pieces, a small request would wait for 200 pieces at every
//! step of its way. So pieces queue for a turn, and a thread gives out one turn each time that it has served all else.

use tokio::sync::{mpsc, oneshot};

/// The queue of one thread. A stream waits for one turn at a time, which bounds it.
#[derive(Clone)]
pub(crate) struct Turns(mpsc::UnboundedSender<oneshot::Sender<()>>);

impl Turns {
    /// The future gives out the turns, and must run on the thread that takes them.
    pub fn new() -> (Self, impl Future<Output = ()> + Send) {
        let (turns, mut queue) = mpsc::unbounded_channel::<oneshot::Sender<()>>();
        (Self(turns), async move {
            while let Some(next) = queue.recv().await {
                if next.send(()).is_ok() {
                    // This resumes only after the other tasks have run, and the sockets have been polled.
                    tokio::task::yield_now().await;
                }
            }
        })
    }

    /// Joins the queue at once. The result, which means nothing, comes with the turn.
    pub fn queue(&self) -> oneshot::Receiver<()> {
        let (turn, given) = oneshot::channel();
        let _ = self.0.send(turn);
        given
    }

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
