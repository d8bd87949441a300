//! Makes long HTTP/1.1 writes pause so that the thread's other tasks can run. After each 64 KiB, a write waits for a
//! turn in the thread's queue for long work ([`crate::turns`]).
//!
//! Each line of a JSON watch is passed to hyper as one HTTP chunk, which can be megabytes long. Without pacing, hyper
//! would keep writing the chunk for as long as the client reads, and other connections on the thread would wait.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::io::AsyncWrite;
use tokio::sync::oneshot;

use crate::budget::TurnWait;
use crate::encoding::PIECE_BYTES;
use crate::protocols::http::ClientState;

const BYTES_PER_TURN: usize = 2 * PIECE_BYTES;

/// Wraps the writing side of a stream. After every [`BYTES_PER_TURN`] that are written without a flush, it waits in the
/// thread's queue for long work, so that other connections can run.
pub(super) struct Paced<S> {
    stream: S,
    client_state: Arc<ClientState>,
    /// The bytes written since the last pause or flush.
    written: usize,
    /// While writing is paused, the place in the thread's queue for long work, and the guard that keeps the connection
    /// from counting as stalled.
    turn: Option<(oneshot::Receiver<()>, TurnWait)>,
}

impl<S> Paced<S> {
    pub fn new(stream: S, client_state: Arc<ClientState>) -> Self {
        Self { stream, client_state, written: 0, turn: None }
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Paced<S> {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(self: Pin<&mut Self>, context: &mut Context, slices: &[IoSlice]) -> Poll<io::Result<usize>> {
        let Self { stream, client_state, written, turn } = self.get_mut();
        if *written >= BYTES_PER_TURN {
            let (turn_given, _) = turn
                .get_or_insert_with(|| (client_state.turns.queue(), client_state.response_account.waiting_for_turn()));
            let _ = ready!(Pin::new(turn_given).poll(context));
            (*written, *turn) = (0, None);
        }
        let (mut offered, mut count) = (*written, 0);
        while offered < BYTES_PER_TURN && count < slices.len() {
            (offered, count) = (offered + slices[count].len(), count + 1);
        }
        let taken = ready!(Pin::new(stream).poll_write_vectored(context, &slices[..count]))?;
        *written += taken;
        Poll::Ready(Ok(taken))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        (self.written, self.turn) = (0, None);
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use bytes::Buf;
    use futures_util::FutureExt;
    use tokio::io::AsyncWriteExt;

    use super::*;
    use crate::budget::Budget;
    use crate::protocols::http::Chunk;
    use crate::turns::Turns;

    #[tokio::test]
    async fn a_long_chunk_waits_for_turns_and_short_answers_never_do() {
        let (turns, dispatcher) = Turns::new();
        let [request_account, response_account] = [(); 2].map(|()| Budget::new(1).account());
        let (mut paced, mut chunk) = (
            Paced::new(
                Vec::new(),
                Arc::new(ClientState::new(request_account, response_account, turns, ([127, 0, 0, 1], 1).into())),
            ),
            Chunk::default(),
        );
        for _ in 0..100 {
            paced.write_all(&[1; 4096]).now_or_never().unwrap().unwrap();
            paced.flush().await.unwrap();
            chunk.push(vec![2; PIECE_BYTES].into());
        }
        assert!(paced.write_all_buf(&mut chunk).now_or_never().is_none());
        assert_eq!(chunk.remaining(), 100 * PIECE_BYTES - BYTES_PER_TURN);
        tokio::spawn(dispatcher);
        paced.write_all_buf(&mut chunk).await.unwrap();
        assert_eq!(paced.stream.len(), 100 * (4096 + PIECE_BYTES));
    }
}
