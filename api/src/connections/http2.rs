//! HTTP/2. It uses `h2` directly, as hyper offers neither all of its limits nor a way to read ahead of a call.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, stream};
use h2::server::{Builder, SendResponse};
use h2::{Ping, PingPong, Reason, RecvStream, SendStream};
use hyper::header::CONTENT_LENGTH;
use hyper::{Method, Request};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::{sleep, timeout};
use tonic::Status;

use super::closing::{self, Cause, ConnectionResult};
use super::cork::READ_BYTES_PER_TURN;
use crate::budget::Charge;
use crate::calls::service::Service;
use crate::encoding::PIECE_BYTES;
use crate::limits;
use crate::protocols::http::{ClientState, Response, ResponseBody};
use crate::protocols::router;

/// With this, a write of the largest size takes two round trips.
const STREAM_WINDOW: u32 = 1 << 20;
/// A stream that is not being served leaves room for the others.
const CONNECTION_WINDOW: u32 = 2 * STREAM_WINDOW;
/// HTTP/2's defaults for a frame's payload and the compression table, which the repair of headers relies on.
const FRAME_BYTES: u32 = 16_384;
const TABLE_BYTES: u32 = 4096;
/// The shortest DATA frame, and what `h2` counts for holding one.
const MIN_FRAME_BYTES: usize = 10;
const FRAME_COST: usize = 256;
const PING_DEADLINE: Duration = Duration::from_secs(60);

/// One limit cannot be set: `h2` closes a connection after 100 needless empty DATA frames, which no known client sends.
fn builder() -> Builder {
    let streams = limits::STREAMS_PER_CONNECTION;
    let mut builder = Builder::new();
    builder
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(FRAME_BYTES)
        .header_table_size(TABLE_BYTES)
        // Go, Java and C-core send a few hundred bytes. A token adds up to a few thousand.
        .max_header_list_size(limits::HEADER_BYTES as u32)
        .max_concurrent_streams(streams)
        // A gRPC client writes each keep-alive as a frame of its own, tens of thousands in a burst. Frames leave `h2`
        // after each turn of reading, so this is room for eight turns of the smallest.
        .data_frame_budget(8 * READ_BYTES_PER_TURN / MIN_FRAME_BYTES * FRAME_COST)
        // After a stall, a client has cancelled every call that it had under way.
        .max_pending_accept_reset_streams(2 * streams as usize)
        // A client may go on sending on a stream that we have ended, until it hears of that.
        .max_concurrent_reset_streams(2 * streams as usize)
        .reset_stream_duration(Duration::from_secs(5))
        // This counts over a connection's whole life, which can be years.
        .max_local_error_reset_streams(Some(16 * streams as usize))
        .max_send_buffer_size(2 * PIECE_BYTES);
    builder
}

fn ended_by(error: &h2::Error) -> ConnectionResult {
    match error.get_io() {
        Some(error) => closing::from_io_error(error),
        None if error.is_remote() => Ok(()),
        None => Err(Cause::Protocol.because(format_args!("HTTP/2: {error}"))),
    }
}

pub(super) async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    service: &Arc<Service>,
    client_state: &Arc<ClientState>,
) -> ConnectionResult {
    let mut connection = match builder().handshake::<_, Bytes>(stream).await {
        Ok(connection) => connection,
        Err(error) => return ended_by(&error),
    };
    let (mut unanswered, mut stopping) =
        (pin!(until_unanswered(connection.ping_pong())), pin!(service.until_stopping()));
    let mut grace = None;
    poll_fn(|context| {
        if grace.is_none() && stopping.as_mut().poll(context).is_ready() {
            // This sends GOAWAY, takes what the client sent before it saw that, and ends when those calls have.
            connection.graceful_shutdown();
            grace =
                Some(tokio::time::interval_at(tokio::time::Instant::now() + limits::DRAIN_GRACE, limits::DRAIN_GRACE));
        }
        // An idle client may not be reading at all, and would never confirm the GOAWAY.
        while grace.as_mut().is_some_and(|grace| grace.poll_tick(context).is_ready()) {
            if !connection.has_streams() {
                connection.abrupt_shutdown(Reason::NO_ERROR);
            }
        }
        while let Poll::Ready(accepted) = connection.poll_accept(context) {
            match accepted {
                Some(Ok((request, reply))) => {
                    drop(tokio::spawn(answer(service.clone(), client_state.clone(), request, reply)))
                }
                Some(Err(error)) => return Poll::Ready(ended_by(&error)),
                None => return Poll::Ready(Ok(())),
            }
        }
        unanswered.as_mut().poll(context).map(|()| Err(Cause::Vanished.because("it has not answered a ping")))
    })
    .await
}

/// The kernel of a client that is frozen still answers TCP's probes.
async fn until_unanswered(pings: Option<PingPong>) {
    if let Some(mut pings) = pings {
        loop {
            sleep(limits::IDLE).await;
            if timeout(PING_DEADLINE, pings.ping(Ping::opaque())).await.is_err() {
                return;
            }
        }
    }
    std::future::pending().await
}

/// A request's bytes that have arrived, and that its call has not read yet.
///
/// `h2` spends hundreds of bytes on each frame that it holds, so frames are moved here at once. The client's window
/// opens only as the call reads.
struct Inbound {
    stream: RecvStream,
    bytes: BytesMut,
    charge: Charge,
    /// Present once no more will come.
    end: Option<Result<(), Status>>,
}

impl Inbound {
    fn read_ahead(&mut self, context: &mut Context) {
        while self.end.is_none()
            && let Poll::Ready(frame) = self.stream.poll_data(context)
        {
            match frame {
                Some(Ok(bytes)) => self.bytes.extend_from_slice(&bytes),
                Some(Err(error)) => {
                    self.end = Some(Err(Status::cancelled(format!("the request was cut short: {error}"))))
                }
                None => self.end = Some(Ok(())),
            }
        }
    }

    fn poll_next(&mut self, context: &mut Context) -> Poll<Option<Result<Bytes, Status>>> {
        self.read_ahead(context);
        if self.bytes.is_empty() {
            return self.end.clone().map_or(Poll::Pending, |end| Poll::Ready(end.err().map(Err)));
        }
        let most = FRAME_BYTES as usize;
        let bytes = if self.bytes.len() > most { self.bytes.split_to(most) } else { std::mem::take(&mut self.bytes) };
        // It fails only if the stream is gone.
        let _ = self.stream.flow_control().release_capacity(bytes.len());
        Poll::Ready(Some(Ok(bytes.freeze())))
    }
}

/// Runs one stream. If the client resets it, the call is dropped.
async fn answer(
    service: Arc<Service>,
    client_state: Arc<ClientState>,
    request: Request<RecvStream>,
    mut reply: SendResponse<Bytes>,
) {
    let (head, stream) = request.into_parts();
    let inbound = Inbound { stream, bytes: BytesMut::new(), charge: client_state.requests.charge(0), end: None };
    let (inbound, is_head) = (Arc::new(Mutex::new(inbound)), head.method == Method::HEAD);
    let source = inbound.clone();
    let request = Request::from_parts(head, stream::poll_fn(move |context| source.lock().poll_next(context)).boxed());
    let mut exchange = pin!(async {
        let mut call = pin!(router::respond(&service, &client_state, request));
        let response = poll_fn(|context| {
            // Asked first, so that a call that was cancelled before we read it is not carried out.
            if reply.poll_reset(context).is_ready() { Poll::Ready(None) } else { call.as_mut().poll(context).map(Some) }
        });
        let response = response.await?;
        send(if is_head { response.map(|_| ResponseBody::Whole(Bytes::new(), None)) } else { response }, &mut reply)
            .await
    });
    poll_fn(|context| {
        let progress = exchange.as_mut().poll(context).map(drop);
        if progress.is_pending() {
            // This comes last, as the call may have polled the stream with a waker that wakes nothing.
            let mut inbound = inbound.lock();
            let before = (inbound.bytes.len(), inbound.end.is_some());
            inbound.read_ahead(context);
            let capacity = inbound.bytes.capacity();
            inbound.charge.resize(capacity);
            if before != (inbound.bytes.len(), inbound.end.is_some()) {
                context.waker().wake_by_ref();
            }
        }
        progress
    })
    .await;
}

/// `None` means that the stream was reset, or its connection has ended.
async fn send(response: Response, reply: &mut SendResponse<Bytes>) -> Option<()> {
    let (mut head, body) = response.into_parts();
    let is_bare = matches!(&body, ResponseBody::Whole(bytes, None) if bytes.is_empty());
    if let ResponseBody::Whole(bytes, None) = &body
        && !is_bare
    {
        head.headers.insert(CONTENT_LENGTH, bytes.len().into());
    }
    let mut stream = reply.send_response(hyper::Response::from_parts(head, ()), is_bare).ok()?;
    match body {
        ResponseBody::Whole(..) if is_bare => Some(()),
        ResponseBody::Whole(bytes, trailers) => {
            stream.send_data(bytes, trailers.is_none()).ok()?;
            trailers.map_or(Ok(()), |trailers| stream.send_trailers(trailers)).ok()
        }
        ResponseBody::Frames(mut frames) => loop {
            let next = poll_fn(|context| match stream.poll_reset(context) {
                Poll::Ready(_) => Poll::Ready(None),
                Poll::Pending => frames.poll_next_unpin(context).map(Some),
            });
            let Some(frame) = next.await? else { return stream.send_data(Bytes::new(), true).ok() };
            match frame.into_data() {
                Ok(chunk) => {
                    for piece in chunk.into_pieces() {
                        until_window(&mut stream).await?;
                        stream.send_data(piece, false).ok()?;
                    }
                    // A stream that always has a short message ready must not keep the thread.
                    tokio::task::coop::consume_budget().await;
                }
                Err(frame) => return stream.send_trailers(frame.into_trailers().ok()?).ok(),
            }
        },
    }
}

/// Waits until the client's window, and the stream's buffer, have room beyond what is queued.
async fn until_window(stream: &mut SendStream<Bytes>) -> Option<()> {
    stream.reserve_capacity(1);
    poll_fn(|context| {
        while stream.capacity() == 0 {
            if stream.poll_reset(context).is_ready() || !matches!(ready!(stream.poll_capacity(context)), Some(Ok(_))) {
                return Poll::Ready(None);
            }
        }
        Poll::Ready(Some(()))
    })
    .await
}
