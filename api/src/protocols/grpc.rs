//! The gRPC protocol: length-prefixed protobuf messages, followed by a status in the trailers.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};
use hyper::body::Frame;
use hyper::header::{CONTENT_TYPE, HeaderName, HeaderValue};
use hyper::{HeaderMap, StatusCode, Version};
use tonic::Status;

use super::http::{ClientState, Request, Response, ResponseBody, response};
use super::writer::{CallResponse, Writer};
use crate::budget::Charge;
use crate::calls::service::Service;
use crate::calls::streams::MessageStream;
use crate::encoding::{Format, LazyResponse, PIECE_BYTES};

/// The size of the prefix of a gRPC message: one byte that says whether it is compressed, and four for its length.
pub(super) const PREFIX_BYTES: usize = 5;
const MEDIA_TYPE: &str = "application/grpc";

/// Whether this is a gRPC request. An HTTP/1.1 request never is, and is treated as JSON even if it has gRPC's content
/// type.
pub(super) fn is_grpc(request: &Request) -> bool {
    let media_type = request.headers().get(CONTENT_TYPE);
    request.version() == Version::HTTP_2
        && media_type.is_some_and(|kind| kind.as_bytes().starts_with(MEDIA_TYPE.as_bytes()))
}

/// Returns the length of the message at the start of `bytes`, or `None` if its prefix has not fully arrived. Fails if
/// the message is compressed or too large.
pub(super) fn message_length(bytes: &[u8], service: &Service) -> Result<Option<usize>, Status> {
    let Some(&[compressed, length @ ..]) = bytes.first_chunk::<PREFIX_BYTES>() else { return Ok(None) };
    let (length, most) = (u32::from_be_bytes(length) as usize, service.limits.grpc_message_bytes());
    if compressed != 0 {
        service.count_refusal("unimplemented");
        return Err(Status::unimplemented("epiraft does not take compressed messages"));
    }
    if length > most {
        return Err(too_large(length, most, service));
    }
    Ok(Some(length))
}

/// Counts and returns the error for a message that is too large to read. Its code and text are those of etcd's gRPC
/// library, because clients such as kube-apiserver match on them.
pub(super) fn too_large(length: usize, most: usize, service: &Service) -> Status {
    service.count_refusal("too_large");
    Status::resource_exhausted(format!("grpc: received message larger than max ({length} vs. {most})"))
}

fn prefix(message: &LazyResponse) -> Result<[u8; PREFIX_BYTES], Status> {
    let too_large = |_| Status::resource_exhausted("the response is larger than the 4 GiB that gRPC can carry");
    let [first, second, third, fourth] = u32::try_from(message.length).map_err(too_large)?.to_be_bytes();
    Ok([0, first, second, third, fourth])
}

/// Returns the trailers that end a response: the status `failure`, or OK if there is none.
fn trailers(failure: Option<Status>) -> HeaderMap {
    let mut trailers = HeaderMap::new();
    // `add_header` fails only if the status has details that are not a valid header value, and no status here has
    // details.
    if failure.is_none_or(|status| status.add_header(&mut trailers).is_err()) {
        trailers.insert(HeaderName::from_static("grpc-status"), HeaderValue::from_static("0"));
    }
    trailers
}

/// Returns the response for a call that failed before it sent any message.
pub(super) fn failure(status: Status) -> Response {
    status.into_http::<()>().map(|()| ResponseBody::Whole(Bytes::new(), None))
}

pub(super) async fn respond(client_state: Arc<ClientState>, answer: CallResponse) -> Result<Response, Status> {
    let mut writer = Writer::new(client_state, Format::Protobuf);
    let body = match answer {
        CallResponse::One(message) if !message.is_long() => {
            writer.add_short(&prefix(&message)?, message, "").await?;
            ResponseBody::Whole(writer.piece().await?, Some(trailers(None)))
        }
        CallResponse::One(message) => {
            writer.begin(&prefix(&message)?, message, "").await?;
            frames(writer, stream::empty().boxed())
        }
        CallResponse::Stream(messages) => frames(writer, messages),
    };
    Ok(response(StatusCode::OK, MEDIA_TYPE, body))
}

/// One item from a stream of responses: a message, an error, or `None` for the end.
type Next = Option<Result<LazyResponse, Status>>;

/// Turns a stream of response messages into the data frames of an HTTP body.
struct Frames {
    writer: Writer,
    messages: MessageStream<LazyResponse>,
    /// An item that was taken from `messages` but cannot be handled until the bytes before it are sent. Meanwhile the
    /// `Charge` counts the item's memory as held by this connection.
    next: Option<(Next, Option<Charge>)>,
}

impl Frames {
    /// Returns the next bytes of the body, or `None` once all messages have been sent.
    async fn piece(&mut self) -> Result<Option<Bytes>, Status> {
        if self.writer.is_finished() {
            let next = if let Some((next, _)) = self.next.take() { next } else { self.messages.next().await };
            let Some(message) = next.transpose()? else { return Ok(None) };
            let is_long = message.is_long();
            self.writer.begin(&prefix(&message)?, message, "").await?;
            if !is_long {
                self.add_ready().await?;
            }
        }
        self.writer.piece().await.map(Some)
    }

    /// Appends the short messages that are already available to the bytes about to be sent, so that they share one
    /// HTTP/2 frame. Some clients close a connection on which they receive many small frames.
    async fn add_ready(&mut self) -> Result<(), Status> {
        let mut bytes = 0;
        while bytes < PIECE_BYTES && self.next.is_none() {
            match self.messages.next().now_or_never() {
                Some(Some(Ok(message))) if !message.is_long() => {
                    match self.writer.add_short(&prefix(&message)?, message, "").await {
                        Ok(waiting) => bytes = waiting,
                        Err(status) => self.next = Some((Some(Err(status)), None)),
                    }
                }
                Some(other) => {
                    let held = other.iter().flatten().map(|message| self.writer.attribute(message)).next();
                    self.next = Some((other, held));
                }
                None => break,
            }
        }
        Ok(())
    }
}

fn frames(writer: Writer, messages: MessageStream<LazyResponse>) -> ResponseBody {
    let frames = stream::unfold(Some(Frames { writer, messages, next: None }), |frames| async {
        let mut frames = frames?;
        Some(match frames.piece().await {
            Ok(Some(piece)) => (Frame::data(piece.into()), Some(frames)),
            ended => (Frame::trailers(trailers(ended.err())), None),
        })
    });
    ResponseBody::Frames(frames.boxed())
}
