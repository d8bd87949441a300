//! The gRPC face: length-prefixed protobuf messages, and a status in the trailers.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};
use hyper::body::Frame;
use hyper::header::{CONTENT_TYPE, HeaderName, HeaderValue};
use hyper::{HeaderMap, StatusCode, Version};
use tonic::Status;

use super::http::{ClientState, Request, Response, ResponseBody, response};
use super::writer::{Answer, Writer};
use crate::budget::Charge;
use crate::calls::service::Service;
use crate::calls::streams::Flow;
use crate::encoding::{Format, Outline, PIECE_BYTES};

/// A byte that says whether the message is compressed, and four for its length.
pub(super) const PREFIX_BYTES: usize = 5;
const MEDIA_TYPE: &str = "application/grpc";

/// Over HTTP/1.1 the JSON face takes any content type, even gRPC's.
pub(super) fn is_grpc(request: &Request) -> bool {
    let media_type = request.headers().get(CONTENT_TYPE);
    request.version() == Version::HTTP_2
        && media_type.is_some_and(|kind| kind.as_bytes().starts_with(MEDIA_TYPE.as_bytes()))
}

/// The length of the message that `bytes` begin with, once its prefix has arrived.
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

/// The answer of etcd's gRPC library, whose code and text clients such as kube-apiserver look for.
pub(super) fn too_large(length: usize, most: usize, service: &Service) -> Status {
    service.count_refusal("too_large");
    Status::resource_exhausted(format!("grpc: received message larger than max ({length} vs. {most})"))
}

fn prefix(message: &Outline) -> Result<[u8; PREFIX_BYTES], Status> {
    let too_large = |_| Status::resource_exhausted("the answer is larger than the 4 GiB that gRPC can carry");
    let [first, second, third, fourth] = u32::try_from(message.length).map_err(too_large)?.to_be_bytes();
    Ok([0, first, second, third, fourth])
}

fn trailers(failure: Option<Status>) -> HeaderMap {
    let mut trailers = HeaderMap::new();
    // Only a status with details that are no header value could fail to be added, and ours have none.
    if failure.is_none_or(|status| status.add_header(&mut trailers).is_err()) {
        trailers.insert(HeaderName::from_static("grpc-status"), HeaderValue::from_static("0"));
    }
    trailers
}

pub(super) fn failure(status: Status) -> Response {
    status.into_http::<()>().map(|()| ResponseBody::Whole(Bytes::new(), None))
}

pub(super) async fn respond(client_state: Arc<ClientState>, answer: Answer) -> Result<Response, Status> {
    let mut writer = Writer::new(client_state, Format::Protobuf);
    let body = match answer {
        Answer::One(message) if !message.is_long() => {
            writer.add_short(&prefix(&message)?, message, "");
            ResponseBody::Whole(writer.piece().await, Some(trailers(None)))
        }
        Answer::One(message) => {
            writer.begin(&prefix(&message)?, message, "").await;
            frames(writer, stream::empty().boxed())
        }
        Answer::Stream(messages) => frames(writer, messages),
    };
    Ok(response(StatusCode::OK, MEDIA_TYPE, body))
}

type Next = Option<Result<Outline, Status>>;

struct Frames {
    writer: Writer,
    messages: Flow<Outline>,
    /// What `messages` gave last, if that had to wait for the bytes before it.
    next: Option<(Next, Option<Charge>)>,
}

impl Frames {
    /// `None` once the messages have ended.
    async fn piece(&mut self) -> Result<Option<Bytes>, Status> {
        if self.writer.is_finished() {
            let next = if let Some((next, _)) = self.next.take() { next } else { self.messages.next().await };
            let Some(message) = next.transpose()? else { return Ok(None) };
            let is_long = message.is_long();
            self.writer.begin(&prefix(&message)?, message, "").await;
            if !is_long {
                self.add_ready()?;
            }
        }
        Ok(Some(self.writer.piece().await))
    }

    /// Short messages that are ready share a frame. Some clients close a connection that sends many small frames.
    fn add_ready(&mut self) -> Result<(), Status> {
        let mut bytes = 0;
        while bytes < PIECE_BYTES && self.next.is_none() {
            match self.messages.next().now_or_never() {
                Some(Some(Ok(message))) if !message.is_long() => {
                    bytes = self.writer.add_short(&prefix(&message)?, message, "");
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

fn frames(writer: Writer, messages: Flow<Outline>) -> ResponseBody {
    let frames = stream::unfold(Some(Frames { writer, messages, next: None }), |frames| async {
        let mut frames = frames?;
        Some(match frames.piece().await {
            Ok(Some(piece)) => (Frame::data(piece.into()), Some(frames)),
            ended => (Frame::trailers(trailers(ended.err())), None),
        })
    });
    ResponseBody::Frames(frames.boxed())
}
