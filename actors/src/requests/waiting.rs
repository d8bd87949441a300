//! The clients that wait for a response, by request id.

use std::collections::HashMap;

use protocol::RequestId;
use protocol::requests::RequestError;
use tokio::sync::oneshot;

use crate::shared::mailboxes::ChangeOutcome;
use crate::shared::responder::Responder;

/// The response channels of the open requests. The maps stay bounded, because the Requests machine completes or fails
/// every request.
#[derive(Default)]
pub struct Waiting {
    last_request_id: RequestId,
    pub writes: HashMap<RequestId, Responder<kv::Outcome>>,
    /// The lease commands whose clients also want to be told of the commit, before the command is applied.
    pub predictions: HashMap<RequestId, oneshot::Sender<kv::Prediction>>,
    pub changes: HashMap<RequestId, Responder<ChangeOutcome>>,
    /// The read barriers. The flag says whether the read must also wait for the applier.
    pub reads: HashMap<RequestId, (bool, Responder<()>)>,
    /// The changes that ask to remove this member. The leader sends no more entries to a removed member, so these
    /// changes are answered when a peer sends a committed membership that lacks this member.
    pub own_removals: Vec<RequestId>,
}

impl Waiting {
    pub fn next_request_id(&mut self) -> RequestId {
        self.last_request_id.0 += 1;
        self.last_request_id
    }

    pub fn add_write(&mut self, responder: Responder<kv::Outcome>) -> RequestId {
        let request_id = self.next_request_id();
        self.writes.insert(request_id, responder);
        request_id
    }

    pub fn answer_change(&mut self, request_id: RequestId, result: Result<ChangeOutcome, RequestError>) {
        if let Some(responder) = self.changes.remove(&request_id) {
            responder.send(result);
        }
    }

    /// Passes on the TTLs that the leader has reported for a renewal. If every TTL is known, the request is complete
    /// and does not wait for the applier.
    pub fn on_renewed(&mut self, request_id: RequestId, seconds: Vec<Option<i64>>) {
        let is_complete = seconds.iter().all(Option::is_some);
        if let Some(waiting) = self.predictions.remove(&request_id) {
            let _ = waiting.send(kv::Prediction::Renewed(seconds));
        }
        if is_complete {
            self.writes.remove(&request_id);
        }
    }

    pub fn fail(&mut self, request_id: RequestId, error: RequestError) {
        if let Some(responder) = self.writes.remove(&request_id) {
            responder.send(Err(error));
        }
        if let Some((_, responder)) = self.reads.remove(&request_id) {
            responder.send(Err(error));
        }
        self.predictions.remove(&request_id);
        self.answer_change(request_id, Err(error));
    }
}
