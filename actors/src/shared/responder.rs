//! The channel on which an actor responds to a client's request.

use protocol::requests::RequestError;
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

/// A request's shares of `max_pending_bytes` and `max_pending_requests`. The request holds them until it is answered,
/// even if its client has gone away.
pub type Permits = [Option<OwnedSemaphorePermit>; 2];

/// The sending end of the channel for one request's response. Dropping it fails the request with
/// [`RequestError::Stopped`].
pub struct Responder<T> {
    sender: oneshot::Sender<Result<T, RequestError>>,
    /// The runtime of the task that waits for the response.
    thread: Handle,
    _permits: Permits,
}

impl<T: Send + 'static> Responder<T> {
    pub fn new(permits: Permits) -> (Self, impl Future<Output = Result<T, RequestError>> + Send) {
        let (sender, response) = oneshot::channel();
        (Self { sender, thread: Handle::current(), _permits: permits }, async {
            response.await.unwrap_or(Err(RequestError::Stopped))
        })
    }

    /// Sends the response, which is discarded if the client has gone away.
    pub fn send(self, result: Result<T, RequestError>) {
        let _ = self.sender.send(result);
    }

    /// Sends many responses, grouped by the thread that waits for them. If they were sent one by one, each would cost a
    /// system call to wake that thread, which would go back to sleep after serving one client. So all the responses for
    /// one thread are passed to it as a single task.
    pub fn send_all(mut responses: Vec<(Self, T)>) {
        while let Some((last, result)) = responses.pop() {
            let thread = last.thread.clone();
            let others: Vec<_> =
                responses.extract_if(.., |(responder, _)| responder.thread.id() == thread.id()).collect();
            if others.is_empty() {
                last.send(Ok(result));
            } else {
                let group = others.into_iter().chain([(last, result)]);
                thread.spawn(async { group.for_each(|(responder, result)| responder.send(Ok(result))) });
            }
        }
    }
}
