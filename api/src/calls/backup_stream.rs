//! The Maintenance.Snapshot call, which streams a backup. Another thread writes the backup, no faster than the client
//! reads it.

use std::io::{self, Write};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use protocol::Index;
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tonic::Status;

use super::service::Service;
use super::streams::MessageStream;
use crate::access::credential::Credential;
use crate::errors::Error;
use crate::proto::{ResponseHeader, SnapshotResponse};
use crate::{API_VERSION, backup, limits};

/// The most bytes of the backup in one response message.
const PIECE_BYTES: usize = 256 << 10;
/// How many messages the writing thread may be ahead of the client.
const QUEUED_PIECES: usize = 4;

impl Service {
    pub async fn snapshot(&self, credential: &Credential) -> Result<MessageStream<SnapshotResponse>, Status> {
        let permit = self.take_permit(&self.backups)?;
        // A read barrier ensures that the backup holds every acknowledged write. A backup is needed most when the
        // quorum is lost, so a failed barrier only flags the backup as unconfirmed.
        let unconfirmed = self.freshness.short_barrier().await.is_err();
        if self.node.status().applied == Index(0) {
            return Err(self.refuse(Error::NoDataToBackUp));
        }
        let state = self.node.store().clone();
        // The client may have lost the root role in the entries that were applied during the barrier.
        let allowed = credential.rights(state.auth()).and_then(|rights| rights.root());
        allowed.map_err(|denial| self.refuse(denial.into()))?;
        if !self.freshness.may_reveal(&state) {
            return Err(self.refuse(Error::NoDataToBackUp));
        }
        let (header, runtime) = (self.header(state.revision()), Handle::current());
        let (sender, pieces) = mpsc::channel(QUEUED_PIECES);
        tokio::task::spawn_blocking(move || {
            let _permit = permit;
            let sent = backup::size(&state).and_then(|remaining| {
                let output = PieceWriter { sender, runtime, header, remaining, unconfirmed };
                backup::write(&state, io::BufWriter::with_capacity(PIECE_BYTES, output))
            });
            if let Err(error) = sent {
                tracing::warn!(
                    "sending a backup to a client failed partway, so the client must request it again: {error}"
                );
            }
        });
        Ok(until_last_piece(pieces))
    }
}

/// Cuts the bytes of a backup into response messages. A write blocks while the queue of messages is full.
struct PieceWriter {
    sender: mpsc::Sender<SnapshotResponse>,
    runtime: Handle,
    header: Option<ResponseHeader>,
    /// Bytes of the backup that have not been sent yet.
    remaining: u64,
    /// Whether the read barrier before the backup failed, in which case the backup may lack acknowledged writes.
    unconfirmed: bool,
}

impl Write for PieceWriter {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let blob = &data[..data.len().min(PIECE_BYTES)];
        let remaining_bytes = self.remaining - blob.len() as u64;
        let piece = SnapshotResponse {
            header: self.header,
            remaining_bytes,
            blob: Bytes::copy_from_slice(blob),
            version: API_VERSION.to_owned(),
            unconfirmed: self.unconfirmed,
        };
        // The send has a timeout, so that a client that stops reading cannot keep an old copy of the store in memory
        // for ever.
        let sent = self.runtime.block_on(self.sender.send_timeout(piece, limits::REQUEST_DEADLINE));
        sent.map_err(|_| io::Error::other("the client stopped reading"))?;
        self.remaining = remaining_bytes;
        Ok(blob.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Streams the messages of one backup. The stream ends with an error if the writer stops before the last message.
fn until_last_piece(pieces: mpsc::Receiver<SnapshotResponse>) -> MessageStream<SnapshotResponse> {
    let messages = stream::try_unfold(Some(pieces), |pieces| async move {
        let Some(mut pieces) = pieces else { return Ok(None) };
        let piece = pieces.recv().await.ok_or_else(|| Error::TimedOut.status())?;
        let rest = (piece.remaining_bytes > 0).then_some(pieces);
        Ok::<_, Status>(Some((piece, rest)))
    });
    messages.boxed()
}
