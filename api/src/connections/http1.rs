//! Serves an HTTP/1.1 connection, using hyper.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Poll;

use futures_util::{StreamExt, TryStreamExt};
use http_body_util::{BodyExt, Either, Full, StreamBody};
use hyper::Version;
use hyper::body::Incoming;
use hyper::header::{CONNECTION, HeaderValue};
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::Instant;

use super::closing::{self, ConnectionResult};
use super::cork::{Cork, Corked};
use super::paced::Paced;
use crate::calls::service::Service;
use crate::limits;
use crate::protocols::http::{Chunk, ClientState, ResponseBody, cut_short};
use crate::protocols::router;

/// Serves requests until the connection ends. The headers of the first request must arrive by `deadline`.
///
/// A client that closes its sending side after its request, as `nc` does, still gets the response. But such a client
/// cannot be told from one that has gone away. So a call that could wait for ever, such as a watch or a lock, is ended
/// when the client closes its sending side.
pub(super) async fn serve<S: AsyncRead + AsyncWrite + Unpin>(
    stream: Corked<S>,
    cork: &Cork<S>,
    service: &Arc<Service>,
    client_state: &Arc<ClientState>,
    deadline: Instant,
) -> ConnectionResult {
    let (has_request, may_wait_for_ever) = (AtomicBool::new(false), AtomicBool::new(false));
    let respond = |request: hyper::Request<Incoming>| {
        has_request.store(true, Ordering::Relaxed);
        may_wait_for_ever.store(router::may_wait_for_ever(request.uri().path()), Ordering::Relaxed);
        let (service, client_state) = (service.clone(), client_state.clone());
        let is_old = request.version() < Version::HTTP_11;
        let request = request.map(|body| body.into_data_stream().map_err(cut_short).boxed());
        async move {
            let mut response = router::respond(&service, &client_state, request).await;
            // HTTP/1.0 has no chunked encoding, so the end of a streamed body is signalled by closing the connection.
            if is_old && matches!(response.body(), ResponseBody::Frames(_)) {
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
                *response.version_mut() = Version::HTTP_10;
            }
            Ok::<_, Infallible>(response.map(|body| match body {
                ResponseBody::Whole(bytes, _) => Either::Left(Full::new(Chunk::from(bytes))),
                ResponseBody::Frames(frames) => Either::Right(StreamBody::new(frames.map(Ok::<_, Infallible>))),
            }))
        }
    };
    let mut builder = Builder::new();
    builder
        .half_close(true)
        .timer(TokioTimer::new())
        .header_read_timeout(limits::HTTP1_IDLE)
        .max_buf_size(4 * limits::HEADER_BYTES);
    let stream = tokio::io::join(stream, Paced::new(cork.stream(), client_state.clone()));
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service_fn(respond)));
    let mut silence = pin!(tokio::time::sleep_until(deadline));
    let mut stopping = pin!(service.node.until_stopping());
    let mut is_draining = false;
    poll_fn(|context| {
        // Poll the connection before checking for a shutdown, so that a request which has already arrived is still
        // served.
        let mut progress = connection.as_mut().poll(context);
        let has_request = has_request.load(Ordering::Relaxed);
        if progress.is_pending() && has_request && !is_draining && stopping.as_mut().poll(context).is_ready() {
            is_draining = true;
            connection.as_mut().graceful_shutdown();
            progress = connection.as_mut().poll(context);
        }
        match progress {
            Poll::Pending if !has_request => silence.as_mut().poll(context).map(|()| Err(closing::silent())),
            Poll::Pending if may_wait_for_ever.load(Ordering::Relaxed) => {
                cork.poll_closed(context).map(|closed| closed.or_else(|error| closing::from_io_error(&error)))
            }
            // An idle time-out, or a client that gives up in the middle of a request, is normal in HTTP/1.1 and is not
            // counted as an error.
            Poll::Ready(Err(error))
                if (error.is_timeout() || error.is_incomplete_message()) && closing::io_cause(&error).is_none() =>
            {
                Poll::Ready(Ok(()))
            }
            progress => progress.map(|ended| ended.or_else(|error| closing::from_http_error(&error))),
        }
    })
    .await
}
