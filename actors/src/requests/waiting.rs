//! The clients that wait for an answer, by request id.

use std::collections::HashMap;

use protocol::RequestId;
use protocol::requests::RequestError;
use tokio::sync::oneshot;

use crate::shared::mailboxes::Changed;
use crate::shared::reply::Reply;

/// Bounded by the machine, which answers every ticket.
#[derive(Default)]
pub struct Waiting {
    last_request_id: RequestId,
    pub writes: HashMap<RequestId, Reply<kv::Outcome>>,
    /// The writes that also want to hear when they are committed.
    pub predictions: HashMap<RequestId, oneshot::Sender<kv::Prediction>>,
    pub changes: HashMap<RequestId, Reply<Changed>>,
    /// Each with whether it needs the state.
    pub reads: HashMap<RequestId, (bool, Reply<()>)>,
    /// The changes that ask to remove this member. The leader sends a removed member no more entries, so these are
    /// answered when a peer shows it a committed membership without it.
    pub own_removals: Vec<RequestId>,
}

impl Waiting {
    pub fn next_request_id(&mut self) -> RequestId {
        self.last_request_id.0 += 1;
        self.last_request_id
    }

    pub fn add_write(&mut self, reply: Reply<kv::Outcome>) -> RequestId {
        let request_id = self.next_request_id();
        self.writes.insert(request_id, reply);
        request_id
    }

    pub fn answer_change(&mut self, request_id: RequestId, result: Result<Changed, RequestError>) {
        if let Some(reply) = self.changes.remove(&request_id) {
            reply.send(result);
        }
    }

    pub fn on_renewed(&mut self, request_id: RequestId, seconds: Vec<Option<i64>>) {
        let has_ended = seconds.iter().all(Option::is_some);
        if let Some(waiting) = self.predictions.remove(&request_id) {
            let _ = waiting.send(kv::Prediction::Renewed(seconds));
        }
        if has_ended {
            self.writes.remove(&request_id);
        }
    }

    pub fn fail(&mut self, request_id: RequestId, error: RequestError) {
        if let Some(reply) = self.writes.remove(&request_id) {
            reply.send(Err(error));
        }
        if let Some((_, reply)) = self.reads.remove(&request_id) {
            reply.send(Err(error));
        }
        self.predictions.remove(&request_id);
        self.answer_change(request_id, Err(error));
    }
}
