//! Paces the encoding of answers: by the client's reading, the thread's turns and the budget.

use std::sync::Arc;

use bytes::Bytes;

use super::http::ClientState;
use crate::budget::{Charge, RecordPin, charged};
use crate::calls::streams::Flow;
use crate::encoding::{Encoder, Format, Outline, PIECE_BYTES};

/// About what a stream holds beside the bytes of a piece that its client has not taken.
const PIECE_OVERHEAD: usize = 1024;

pub(super) enum Answer {
    One(Outline),
    Stream(Flow<Outline>),
}

pub(super) struct Writer {
    client_state: Arc<ClientState>,
    encoder: Encoder,
    /// Present while a long message is under way.
    long: Option<([Charge; 2], Arc<RecordPin>)>,
}

impl Writer {
    pub fn new(client_state: Arc<ClientState>, format: Format) -> Self {
        Self { client_state, encoder: Encoder::new(format), long: None }
    }

    /// Takes a message that is not long, and returns how many bytes wait for [`Self::piece`].
    pub fn add_short(&mut self, prefix: &[u8], message: Outline, suffix: &'static str) -> usize {
        self.encoder.begin(prefix, message, suffix);
        self.encoder.finish_short()
    }

    /// Takes a message of any length. A long one waits for room in the budget, unless it has some already.
    pub async fn begin(&mut self, prefix: &[u8], mut message: Outline, suffix: &'static str) {
        if !message.is_long() {
            self.add_short(prefix, message, suffix);
            return;
        }
        let account = &self.client_state.answers;
        let charge = match message.charge.take() {
            Some(charge) => charge,
            None => {
                account.budget.room().await;
                account.budget.charge(message.held + PIECE_BYTES)
            }
        };
        self.long = Some(([charge, account.attribute(message.held)], account.pin(message.revision, message.length)));
        self.encoder.begin(prefix, message, suffix);
    }

    /// For a message that waits for the one before it.
    pub fn attribute(&self, message: &Outline) -> Charge {
        self.client_state.answers.attribute(message.held)
    }

    pub fn is_finished(&self) -> bool {
        self.encoder.is_finished()
    }

    pub async fn piece(&mut self) -> Bytes {
        if self.long.is_some() {
            let _turn_wait = self.client_state.answers.waiting_for_turn();
            self.client_state.turns.take().await;
        }
        let (bytes, is_shared) = self.encoder.piece();
        self.long.take_if(|_| self.encoder.is_finished());
        let account = &self.client_state.answers;
        account.record_transferred(bytes.len());
        let shared = if is_shared { bytes.len() } else { 0 };
        let charges = [account.charge(bytes.len() - shared + PIECE_OVERHEAD), account.attribute(shared)];
        charged(bytes, charges)
    }
}
