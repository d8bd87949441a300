//! Encodes responses in pieces of about 32 KiB. A large response is encoded no faster than its client reads, lets the
//! thread's other tasks run between pieces, and waits for space in the memory budget.

use std::sync::Arc;

use bytes::Bytes;

use super::http::ClientState;
use crate::budget::{Charge, RecordPin, charged};
use crate::calls::streams::MessageStream;
use crate::encoding::{Encoder, Format, LazyResponse, PIECE_BYTES};

/// An estimate of the memory that a stream needs for each encoded buffer that is not sent yet, in addition to the
/// buffer's own bytes.
const PIECE_OVERHEAD: usize = 1024;

/// The response of a call, not yet encoded: one message or a stream of them.
pub(super) enum CallResponse {
    One(LazyResponse),
    Stream(MessageStream<LazyResponse>),
}

/// Encodes the response messages of one call, and counts their memory against the connection's account in the budget
/// for responses.
pub(super) struct Writer {
    client_state: Arc<ClientState>,
    encoder: Encoder,
    /// While a large message is being encoded, the guards that count its memory: against the budget, against the
    /// connection's account, and for any compacted records that the message keeps alive.
    long: Option<([Charge; 2], Arc<RecordPin>)>,
}

impl Writer {
    pub fn new(client_state: Arc<ClientState>, format: Format) -> Self {
        Self { client_state, encoder: Encoder::new(format), long: None }
    }

    /// Encodes a message of at most [`PIECE_BYTES`] immediately. Returns how many encoded bytes are waiting to be taken
    /// by [`Self::piece`].
    pub fn add_short(&mut self, prefix: &[u8], message: LazyResponse, suffix: &'static str) -> usize {
        self.encoder.begin(prefix, message, suffix);
        self.encoder.finish_short()
    }

    /// Starts encoding a message of any length. A message larger than [`PIECE_BYTES`] first waits until the memory
    /// budget has space, unless the budget already counts that message.
    pub async fn begin(&mut self, prefix: &[u8], mut message: LazyResponse, suffix: &'static str) {
        if !message.is_long() {
            self.add_short(prefix, message, suffix);
            return;
        }
        let account = &self.client_state.response_account;
        let charge = match message.charge.take() {
            Some(charge) => charge,
            None => {
                account.budget.until_free_memory().await;
                account.budget.charge(message.held + PIECE_BYTES)
            }
        };
        self.long = Some(([charge, account.attribute(message.held)], account.pin(message.revision, message.length)));
        self.encoder.begin(prefix, message, suffix);
    }

    /// Counts the memory of `message` as held by this connection, while the message waits for the previous one to be
    /// sent.
    pub fn attribute(&self, message: &LazyResponse) -> Charge {
        self.client_state.response_account.attribute(message.held)
    }

    pub fn is_finished(&self) -> bool {
        self.encoder.is_finished()
    }

    /// Returns the next encoded bytes, which count against the memory budget until they are dropped. For a large
    /// message, this first waits in the thread's queue for long work, so that other tasks can run.
    pub async fn piece(&mut self) -> Bytes {
        if self.long.is_some() {
            let _turn_wait = self.client_state.response_account.waiting_for_turn();
            self.client_state.turns.take().await;
        }
        let (bytes, is_shared) = self.encoder.piece();
        self.long.take_if(|_| self.encoder.is_finished());
        let account = &self.client_state.response_account;
        account.record_transferred(bytes.len());
        let shared = if is_shared { bytes.len() } else { 0 };
        let charges = [account.charge(bytes.len() - shared + PIECE_OVERHEAD), account.attribute(shared)];
        charged(bytes, charges)
    }
}
