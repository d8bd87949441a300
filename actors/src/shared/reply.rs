//! The way back to a client that waits.

use protocol::requests::RequestError;
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

/// A request's parts of `max_pending_bytes` and `max_pending_requests`, which it holds even if its client has left.
pub type Room = [Option<OwnedSemaphorePermit>; 2];

pub struct Reply<T> {
    sender: oneshot::Sender<Result<T, RequestError>>,
    /// That of the task that waits.
    thread: Handle,
    _room: Room,
}

impl<T: Send + 'static> Reply<T> {
    pub fn new(room: Room) -> (Self, impl Future<Output = Result<T, RequestError>> + Send) {
        let (sender, answer) = oneshot::channel();
        (Self { sender, thread: Handle::current(), _room: room }, async {
            answer.await.unwrap_or(Err(RequestError::Stopped))
        })
    }

    /// A client that has gone away needs no answer.
    pub fn send(self, result: Result<T, RequestError>) {
        let _ = self.sender.send(result);
    }

    /// Waking a task on another thread is a system call, and has it answer its client before the next is woken. So the
    /// answers for each thread cross to it as one task.
    pub fn send_all(mut answers: Vec<(Self, T)>) {
        while let Some((last, result)) = answers.pop() {
            let thread = last.thread.clone();
            let others: Vec<_> = answers.extract_if(.., |(reply, _)| reply.thread.id() == thread.id()).collect();
            if others.is_empty() {
                last.send(Ok(result));
            } else {
                let group = others.into_iter().chain([(last, result)]);
                thread.spawn(async { group.for_each(|(reply, result)| reply.send(Ok(result))) });
            }
        }
    }
}
