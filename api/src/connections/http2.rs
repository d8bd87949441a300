//! Serves an HTTP/2 connection. This uses `h2` directly, because hyper neither exposes all of `h2`'s limits nor lets
//! the server read a request's frames before the call asks for them.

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
use super::header_repair::{PAYLOAD_BYTES, TABLE_BYTES};
use crate::budget::Charge;
use crate::calls::service::Service;
use crate::encoding::PIECE_BYTES;
use crate::limits;
use crate::protocols::http::{ClientState, Response, ResponseBody, cut_short};
use crate::protocols::router;

/// The flow-control window of one stream. With this size, a write of the default maximum size (1.5 MiB) arrives in two
/// round trips.
const STREAM_WINDOW: u32 = 1 << 20;
/// The flow-control window of a connection. It is larger than a stream's, so one stream whose call is not reading
/// cannot block the others.
const CONNECTION_WINDOW: u32 = 2 * STREAM_WINDOW;
/// The size on the wire of the shortest DATA frame that is not empty.
const MIN_FRAME_BYTES: usize = 10;
/// The bytes of overhead that `h2` counts against its `data_frame_budget` for each DATA frame that it buffers.
const FRAME_COST: usize = 256;
/// How long a client has to answer a ping before its connection is closed.
const PING_DEADLINE: Duration = Duration::from_secs(60);

/// Returns the settings for `h2`. One of its limits cannot be configured: it closes a connection after 100 empty DATA
/// frames that do not end a stream. No known client sends such frames.
fn builder() -> Builder {
    let streams = limits::STREAMS_PER_CONNECTION;
    let mut builder = Builder::new();
    builder
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(PAYLOAD_BYTES as u32)
        .header_table_size(TABLE_BYTES as u32)
        // The gRPC libraries for Go, Java and C send a few hundred bytes of headers. A token adds up to a few thousand.
        .max_header_list_size(limits::HEADER_BYTES as u32)
        .max_concurrent_streams(streams)
        // A gRPC client sends each keep-alive in a frame of its own, and may send tens of thousands in a burst. Frames
        // are moved out of `h2` after each `READ_BYTES_PER_TURN` of input. The limit lets `h2` buffer eight times that
        // much input, even if all of it consists of the smallest frames.
        .data_frame_budget(8 * READ_BYTES_PER_TURN / MIN_FRAME_BYTES * FRAME_COST)
        // After this member has stalled, a client may have cancelled all of its calls before any of them is accepted.
        .max_pending_accept_reset_streams(2 * streams as usize)
        // A client may keep sending on a stream that the server has reset, until the reset reaches it.
        .max_concurrent_reset_streams(2 * streams as usize)
        .reset_stream_duration(Duration::from_secs(5))
        // `h2` counts these resets over the whole life of a connection, which can be years, so the limit is high.
        .max_local_error_reset_streams(Some(16 * streams as usize))
        .max_send_buffer_size(2 * PIECE_BYTES);
    builder
}

/// Classifies the `h2` error that ended a connection.
fn ended_by(error: &h2::Error) -> ConnectionResult {
    match error.get_io() {
        Some(error) => closing::from_io_error(error),
        None if error.is_remote() => Ok(()),
        None => Err(Cause::Protocol.because(format_args!("HTTP/2: {error}"))),
    }
}

/// Serves the connection until it ends, and spawns a task for each stream.
pub(super) async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    service: &Arc<Service>,
    client_state: &Arc<ClientState>,
) -> ConnectionResult {
    let mut connection = match builder().handshake::<_, Bytes>(stream).await {
        Ok(connection) => connection,
        Err(error) => return ended_by(&error),
    };
    let mut unanswered = pin!(until_unanswered(connection.ping_pong()));
    let mut stopping = pin!(service.node.until_stopping());
    let mut grace = None;
    poll_fn(|context| {
        if grace.is_none() && stopping.as_mut().poll(context).is_ready() {
            // This sends GOAWAY. Requests that the client sent before it saw the GOAWAY are still accepted, and the
            // connection ends when they have finished.
            connection.graceful_shutdown();
            grace =
                Some(tokio::time::interval_at(tokio::time::Instant::now() + limits::DRAIN_GRACE, limits::DRAIN_GRACE));
        }
        // A graceful shutdown waits for the client to acknowledge it. An idle client may not be reading its socket at
        // all, so close the connection after the grace period if it has no streams.
        while grace.as_mut().is_some_and(|grace| grace.poll_tick(context).is_ready()) {
            if !connection.has_streams() {
                connection.abrupt_shutdown(Reason::NO_ERROR);
            }
        }
        while let Poll::Ready(accepted) = connection.poll_accept(context) {
            match accepted {
                Some(Ok((request, responder))) => {
                    drop(tokio::spawn(serve_stream(service.clone(), client_state.clone(), request, responder)))
                }
                Some(Err(error)) => return Poll::Ready(ended_by(&error)),
                None => return Poll::Ready(Ok(())),
            }
        }
        unanswered
            .as_mut()
            .poll(context)
            .map(|()| Err(Cause::Vanished.because("the client did not answer an HTTP/2 ping in time")))
    })
    .await
}

/// Pings the client periodically, and resolves when a ping is not answered in time. TCP keep-alive is not enough,
/// because the kernel of a frozen client process still answers its probes.
async fn until_unanswered(pings: Option<PingPong>) {
    if let Some(mut pings) = pings {
        loop {
            sleep(limits::HTTP2_PING_INTERVAL).await;
            if timeout(PING_DEADLINE, pings.ping(Ping::opaque())).await.is_err() {
                return;
            }
        }
    }
    std::future::pending().await
}

/// Buffers the bytes of a request that have arrived and that the call has not read yet.
///
/// `h2` uses hundreds of bytes of memory for each frame that it holds, so frames are moved into this buffer as soon as
/// they arrive. The client's flow-control window is reopened only as the call reads from the buffer.
struct Inbound {
    stream: RecvStream,
    bytes: BytesMut,
    /// Counts the allocated capacity of `bytes` against the memory budget for requests.
    charge: Charge,
    /// How the request body ended, or `None` while more may arrive.
    end: Option<Result<(), Status>>,
}

impl Inbound {
    /// Moves all frames that have arrived from `h2` into the buffer.
    fn read_ahead(&mut self, context: &mut Context) {
        while self.end.is_none()
            && let Poll::Ready(frame) = self.stream.poll_data(context)
        {
            match frame {
                Some(Ok(bytes)) => self.bytes.extend_from_slice(&bytes),
                Some(Err(error)) => self.end = Some(Err(cut_short(error))),
                None => self.end = Some(Ok(())),
            }
        }
    }

    /// Gives the call up to one frame's worth of bytes, and reopens the client's window by that amount.
    fn poll_next(&mut self, context: &mut Context) -> Poll<Option<Result<Bytes, Status>>> {
        self.read_ahead(context);
        if self.bytes.is_empty() {
            return self.end.clone().map_or(Poll::Pending, |end| Poll::Ready(end.err().map(Err)));
        }
        let bytes = if self.bytes.len() > PAYLOAD_BYTES {
            self.bytes.split_to(PAYLOAD_BYTES)
        } else {
            std::mem::take(&mut self.bytes)
        };
        // This fails only if the stream is gone, and then its window does not matter.
        let _ = self.stream.flow_control().release_capacity(bytes.len());
        Poll::Ready(Some(Ok(bytes.freeze())))
    }
}

/// Serves one stream: runs the call and sends its response. If the client resets the stream, the call is cancelled.
async fn serve_stream(
    service: Arc<Service>,
    client_state: Arc<ClientState>,
    request: Request<RecvStream>,
    mut responder: SendResponse<Bytes>,
) {
    let (head, stream) = request.into_parts();
    let inbound = Inbound { stream, bytes: BytesMut::new(), charge: client_state.request_account.charge(0), end: None };
    let (inbound, is_head) = (Arc::new(Mutex::new(inbound)), head.method == Method::HEAD);
    let source = inbound.clone();
    let request = Request::from_parts(head, stream::poll_fn(move |context| source.lock().poll_next(context)).boxed());
    let mut exchange = pin!(async {
        let mut call = pin!(router::respond(&service, &client_state, request));
        let response = poll_fn(|context| {
            // Check for a reset first, so that a call which the client has already cancelled is never started.
            if responder.poll_reset(context).is_ready() {
                Poll::Ready(None)
            } else {
                call.as_mut().poll(context).map(Some)
            }
        });
        let response = response.await?;
        send(if is_head { response.map(|_| ResponseBody::Whole(Bytes::new(), None)) } else { response }, &mut responder)
            .await
    });
    poll_fn(|context| {
        let progress = exchange.as_mut().poll(context).map(drop);
        if progress.is_pending() {
            // Read ahead after polling the call, so that `h2` keeps this task's waker. The call may have polled the
            // request stream with a no-op waker, which would have replaced it.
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

/// Sends a response, no faster than the client's window allows. Returns `None` if the stream was reset or the
/// connection has ended.
async fn send(response: Response, responder: &mut SendResponse<Bytes>) -> Option<()> {
    let (mut head, body) = response.into_parts();
    let is_bare = matches!(&body, ResponseBody::Whole(bytes, None) if bytes.is_empty());
    if let ResponseBody::Whole(bytes, None) = &body
        && !is_bare
    {
        head.headers.insert(CONTENT_LENGTH, bytes.len().into());
    }
    let mut stream = responder.send_response(hyper::Response::from_parts(head, ()), is_bare).ok()?;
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
                    // Yield now and then, so that a stream which always has a short message ready does not monopolise
                    // the thread.
                    tokio::task::coop::consume_budget().await;
                }
                Err(frame) => return stream.send_trailers(frame.into_trailers().ok()?).ok(),
            }
        },
    }
}

/// Waits until both the client's flow-control window and the stream's send buffer can take more data. Returns `None` if
/// the stream was reset or closed.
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
