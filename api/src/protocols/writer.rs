//! Encodes responses in pieces of about 32 KiB. A large response is encoded no faster than its client reads, lets the
//! thread's other tasks run between pieces, and waits for space in the memory budget.

use std::sync::Arc;

use bytes::Bytes;
use kv::{ValueError, Wait};
use tokio::sync::Semaphore;
use tonic::Status;

use super::http::ClientState;
use crate::budget::{Charge, RecordPin, charged};
use crate::calls::streams::MessageStream;
use crate::encoding::{Encoder, Format, LazyResponse, PIECE_BYTES};
use crate::errors::Error;

/// An estimate of the memory that a stream needs for each encoded buffer that is not sent yet, in addition to the
/// buffer's own bytes.
const PIECE_OVERHEAD: usize = 1024;

/// Limits the responses that wait for the disk at once, each of which takes a thread.
static DISK_READERS: Semaphore = Semaphore::const_new(crate::limits::DISK_READERS);

/// The response of a call, not yet encoded: one message or a stream of them.
pub(super) enum CallResponse {
    One(LazyResponse),
    Stream(MessageStream<LazyResponse>),
}

/// Encodes the response messages of one call, and counts their memory against the connection's account in the budget
/// for responses.
pub(super) struct Writer {
    client_state: Arc<ClientState>,
    format: Format,
    encoder: Encoder,
    /// While a large message is being encoded, the guards that count its memory: against the budget, against the
    /// connection's account, and for any compacted records that the message keeps alive.
    long: Option<([Charge; 2], Arc<RecordPin>)>,
}

impl Writer {
    pub fn new(client_state: Arc<ClientState>, format: Format) -> Self {
        Self { client_state, format, encoder: Encoder::new(format), long: None }
    }

    /// Encodes a message of at most [`PIECE_BYTES`] immediately. Returns how many encoded bytes are waiting to be taken
    /// by [`Self::piece`].
    ///
    /// After an error, the messages that were added before this one can still be taken.
    pub async fn add_short(
        &mut self,
        prefix: &[u8],
        message: LazyResponse,
        suffix: &'static str,
    ) -> Result<usize, Status> {
        let earlier = self.encoder.waiting();
        self.encoder.begin(prefix, message, suffix);
        self.fill(usize::MAX).await.inspect_err(|_| self.encoder.abandon(earlier))?;
        Ok(self.encoder.waiting())
    }

    /// Encodes about `wanted` bytes. If a value is on disk only, the encoder moves to a thread that may block.
    async fn fill(&mut self, wanted: usize) -> Result<(), Status> {
        let mut filled = self.encoder.fill(wanted, Wait::Never);
        if filled == Err(ValueError::WouldBlock) {
            // The delay is this member's, so the connection does not count as stalled meanwhile.
            let _turn_wait = self.client_state.response_account.waiting_for_turn();
            let (permit, mut encoder) =
                (DISK_READERS.acquire().await, std::mem::replace(&mut self.encoder, Encoder::new(self.format)));
            let reading = tokio::task::spawn_blocking(move || {
                let _permit = permit;
                (encoder.fill(wanted, Wait::ForDisk), encoder)
            });
            (filled, self.encoder) = reading.await.map_err(|_| Error::Stopped.status())?;
        }
        filled.map_err(|_| Error::UnreadableValue.status())
    }

    /// Starts encoding a message of any length. A message larger than [`PIECE_BYTES`] first waits until the memory
    /// budget has space, unless the budget already counts that message.
    pub async fn begin(
        &mut self,
        prefix: &[u8],
        mut message: LazyResponse,
        suffix: &'static str,
    ) -> Result<(), Status> {
        if !message.is_long() {
            return self.add_short(prefix, message, suffix).await.map(drop);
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
        Ok(())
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
    /// message, this first waits in the thread's queue for long work, so that other tasks can run. After an
    /// error the message stays incomplete, and the response must end.
    pub async fn piece(&mut self) -> Result<Bytes, Status> {
        if self.long.is_some() {
            let _turn_wait = self.client_state.response_account.waiting_for_turn();
            self.client_state.turns.take().await;
        }
        self.fill(PIECE_BYTES).await?;
        let (bytes, is_shared) = self.encoder.piece();
        self.long.take_if(|_| self.encoder.is_finished());
        let account = &self.client_state.response_account;
        account.record_transferred(bytes.len());
        let shared = if is_shared { bytes.len() } else { 0 };
        let charges = [account.charge(bytes.len() - shared + PIECE_OVERHEAD), account.attribute(shared)];
        Ok(charged(bytes, charges))
    }
}
