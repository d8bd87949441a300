//! Batches a connection's writes and limits its reads, for each poll of the connection's task. Like `TCP_CORK`, it
//! holds back small writes and sends them together.
//!
//! Without this, `h2` flushes after each DATA frame of 256 bytes or more, which costs a system call and a packet for
//! every message. `h2` also keeps reading for as long as bytes arrive, and meanwhile no call can run to consume them.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, BufWriter, ReadBuf};

/// The size of the write buffer. A write of this size or more, such as a full HTTP/2 frame, bypasses the buffer and is
/// not copied.
const BUFFER_BYTES: usize = 16 << 10;
/// Once the task has read this much in one poll, it yields to the other tasks of its thread.
pub(super) const READ_BYTES_PER_TURN: usize = 64 << 10;
/// How long the final flush may wait for a peer that does not read.
const LAST_FLUSH_DEADLINE: Duration = Duration::from_secs(10);

/// A buffered stream on which `flush` does nothing. [`Cork::drive`] flushes it instead, once for each poll of the
/// connection's task.
pub struct Corked<S>(Arc<Mutex<State<S>>>);

struct State<S> {
    stream: BufWriter<S>,
    /// Bytes that were taken from the stream early. The next reads return these first.
    unread: Bytes,
    /// The bytes read during the current poll of the task.
    read_this_turn: usize,
}

/// The handle that flushes a [`Corked`] stream: see [`Cork::drive`].
pub struct Cork<S>(Corked<S>);

impl<S> Cork<S> {
    /// Returns another handle to the corked stream.
    pub(super) fn stream(&self) -> Corked<S> {
        Corked(self.0.0.clone())
    }
}

impl<S> Clone for Cork<S> {
    fn clone(&self) -> Self {
        Self(self.stream())
    }
}

/// Wraps `stream`. The future that uses the returned stream must be run by [`Cork::drive`], or its writes stay in the
/// buffer.
pub fn cork<S: AsyncWrite>(stream: S) -> (Corked<S>, Cork<S>) {
    let stream = BufWriter::with_capacity(BUFFER_BYTES, stream);
    let shared = Arc::new(Mutex::new(State { stream, unread: Bytes::new(), read_this_turn: 0 }));
    (Corked(shared.clone()), Cork(Corked(shared)))
}

impl<S: AsyncWrite + Unpin> Cork<S> {
    /// Runs `writer`, the future that uses the corked stream. Flushes the stream each time that `writer` returns
    /// `Pending`, and once more when it completes. That last flush fails if the peer has not taken the data within 10
    /// seconds.
    pub async fn drive<T>(self, writer: impl Future<Output = T>) -> io::Result<T> {
        let flush = |context: &mut Context| self.0.with(|stream| stream.poll_flush(context));
        let mut writer = pin!(writer);
        let outcome = poll_fn(|context| {
            self.0.0.lock().read_this_turn = 0;
            let progress = writer.as_mut().poll(context);
            if progress.is_pending() {
                // A flush that cannot finish wakes this task when the socket is writable again, so `Pending` can be
                // ignored.
                let _ = flush(context)?;
            }
            progress.map(io::Result::Ok)
        })
        .await?;
        tokio::time::timeout(LAST_FLUSH_DEADLINE, poll_fn(flush)).await?.map(|()| outcome)
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Cork<S> {
    /// Polls whether the peer has closed its sending side or the stream has failed. This has to try a read. If a byte
    /// arrives, it is kept for the next read, and a close behind it is not detected until that byte has been consumed.
    pub(super) fn poll_closed(&self, context: &mut Context) -> Poll<io::Result<()>> {
        let (state, mut byte) = (&mut *self.0.0.lock(), [0]);
        if state.unread.is_empty() {
            let mut buffer = ReadBuf::new(&mut byte);
            ready!(Pin::new(&mut state.stream).poll_read(context, &mut buffer))?;
            if buffer.filled().is_empty() {
                return Poll::Ready(Ok(()));
            }
            state.unread = Bytes::copy_from_slice(&byte);
            context.waker().wake_by_ref();
        }
        Poll::Pending
    }

    /// Reads and discards input until the peer closes its sending side.
    pub(super) async fn discard_input(&self) -> io::Result<()> {
        let mut space = vec![0; BUFFER_BYTES];
        loop {
            let mut buffer = ReadBuf::new(&mut space);
            poll_fn(|context| self.0.with(|stream| stream.poll_read(context, &mut buffer))).await?;
            if buffer.filled().is_empty() {
                return Ok(());
            }
        }
    }
}

impl<S: Unpin> Corked<S> {
    /// Puts back bytes that were read before the stream was corked, so that the next reads return them.
    pub(super) fn unread(&self, bytes: Bytes) {
        self.0.lock().unread = bytes;
    }

    fn with<T>(&self, work: impl FnOnce(Pin<&mut BufWriter<S>>) -> T) -> T {
        work(Pin::new(&mut self.0.lock().stream))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for Corked<S> {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        let (state, before) = (&mut *self.0.lock(), buffer.filled().len());
        if !state.unread.is_empty() {
            let length = state.unread.len().min(buffer.remaining());
            buffer.put_slice(&state.unread[..length]);
            state.unread.advance(length);
        } else if state.read_this_turn >= READ_BYTES_PER_TURN {
            context.waker().wake_by_ref();
            return Poll::Pending;
        } else {
            ready!(Pin::new(&mut state.stream).poll_read(context, buffer))?;
            state.read_this_turn += buffer.filled().len() - before;
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Corked<S> {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.with(|stream| stream.poll_write(context, bytes))
    }

    fn poll_write_vectored(self: Pin<&mut Self>, context: &mut Context, slices: &[IoSlice]) -> Poll<io::Result<usize>> {
        self.with(|stream| stream.poll_write_vectored(context, slices))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.with(|stream| stream.poll_shutdown(context))
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test]
    async fn bytes_leave_when_the_writer_pauses_or_ends_however_narrow_the_stream() {
        let (near, mut far) = tokio::io::duplex(3);
        let (mut stream, cork) = cork(near);
        stream.write_all(b"first").await.unwrap();
        stream.flush().await.unwrap();
        assert!(far.read_u8().now_or_never().is_none());

        let large = vec![7; 3 * BUFFER_BYTES + 1];
        let expected = [&large[..], b"last"].concat();
        let writer = async move {
            stream.read_u8().await?;
            stream.write_all(&large).await?;
            stream.write_all(b"last").await
        };
        let writer = tokio::spawn(cork.drive(writer));
        let (mut first, mut rest) = ([0; 5], Vec::new());
        far.read_exact(&mut first).await.unwrap();
        far.write_u8(1).await.unwrap();
        far.read_to_end(&mut rest).await.unwrap();
        assert!(&first == b"first" && rest == expected);
        writer.await.unwrap().unwrap().unwrap();
    }
}
