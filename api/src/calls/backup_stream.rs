//! Maintenance.Snapshot: a backup, written on another thread no faster than the client takes it.

use std::io::{self, Write};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use protocol::Index;
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tonic::Status;
use tonic::codegen::tokio_stream::Stream;

use super::service::Service;
use crate::access::credential::Pass;
use crate::errors::Error;
use crate::proto::{ResponseHeader, SnapshotResponse};
use crate::{API_VERSION, backup, limits};

const PIECE_BYTES: usize = 256 << 10;
const QUEUED_PIECES: usize = 4;

impl Service {
    pub async fn snapshot(&self, credential: &Pass) -> Result<BackupStream, Status> {
        let permit = self.place(&self.backups)?;
        // The backup should hold every acknowledged write, but it is needed most when there is no quorum to ask.
        let unconfirmed = self.freshness.short_barrier().await.is_err();
        if self.node.status().applied == Index(0) {
            return Err(self.refuse(Error::NothingToSave));
        }
        let state = self.node.store().clone();
        // The wait may have brought a state in which this client is not root.
        credential
            .rights(state.auth())
            .and_then(|rights| rights.root())
            .map_err(|denial| self.refuse(denial.into()))?;
        if !self.freshness.may_reveal(&state) {
            return Err(self.refuse(Error::NothingToSave));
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
                tracing::warn!("a backup was not sent whole: {error}");
            }
        });
        Ok(BackupStream { pieces, ended: false })
    }
}

struct PieceWriter {
    sender: mpsc::Sender<SnapshotResponse>,
    runtime: Handle,
    header: Option<ResponseHeader>,
    remaining: u64,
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
        // A client that stops reading must not keep an old state in memory for ever.
        let sent = self.runtime.block_on(self.sender.send_timeout(piece, limits::REQUEST_DEADLINE));
        sent.map_err(|_| io::Error::other("the client stopped reading"))?;
        self.remaining = remaining_bytes;
        Ok(blob.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Ends with an error unless the whole backup has passed.
pub(crate) struct BackupStream {
    pieces: mpsc::Receiver<SnapshotResponse>,
    ended: bool,
}

impl Stream for BackupStream {
    type Item = Result<SnapshotResponse, Status>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if self.ended {
            return Poll::Ready(None);
        }
        let piece = ready!(self.pieces.poll_recv(context));
        self.ended = piece.as_ref().is_none_or(|piece| piece.remaining_bytes == 0);
        Poll::Ready(Some(piece.ok_or_else(|| Error::TimedOut.status())))
    }
}
