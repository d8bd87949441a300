//! The JSON protocol: `POST /v3/...`, compatible with etcd's gRPC gateway.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::{StreamExt, stream};
use hyper::body::Frame;
use hyper::{HeaderMap, StatusCode};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::time::Instant;
use tonic::{Code, Status};

use super::http::{Chunk, ClientState, Response, ResponseBody, response};
use super::writer::{CallResponse, Writer};
use crate::calls::streams::MessageStream;
use crate::encoding::{Format, LazyResponse};

pub(super) const MEDIA_TYPE: &str = "application/json";

/// The size at which a line of a streamed response is split into several HTTP chunks. Some clients parse each chunk as
/// one whole line, so a line is split only if it is longer than this, or if three quarters of the memory budget for
/// responses are in use.
const CHUNK_BYTES: usize = 8 << 20;

/// The names of the request fields whose values are base64.
const BASE64_FIELDS: [&str; 5] = ["key", "value", "range_end", "rangeEnd", "name"];

/// Returns the part of `path` after `/v3/` or `/v3beta/`, or `None` if it is not the path of a JSON call.
pub(super) fn route(path: &str) -> Option<&str> {
    path.strip_prefix("/v3/").or_else(|| path.strip_prefix("/v3beta/"))
}

/// Returns the deadline that a JSON client has set with a header such as `Grpc-Timeout: 5S`. The server does not
/// enforce this header for gRPC, because gRPC clients cancel their own calls.
pub(super) fn deadline(headers: &HeaderMap) -> Result<Option<Instant>, Status> {
    let Some(header) = headers.get("grpc-timeout") else { return Ok(None) };
    let span = || {
        let (count, unit) = header.to_str().ok()?.split_at_checked(header.len().checked_sub(1)?)?;
        let unit = match unit {
            "H" => Duration::from_secs(3600),
            "M" => Duration::from_secs(60),
            "S" => Duration::from_secs(1),
            "m" => Duration::from_millis(1),
            "u" => Duration::from_micros(1),
            "n" => Duration::from_nanos(1),
            _ => return None,
        };
        Some(unit.as_nanos() * u128::from(count.parse::<u64>().ok()?))
    };
    let invalid = || Status::invalid_argument("invalid grpc-timeout: write a number and one of H, M, S, m, u and n");
    // As in etcd's gateway, a time-out of zero means no deadline. So does a time-out that is too long to represent.
    let nanoseconds = u64::try_from(span().ok_or_else(invalid)?).ok().filter(|&span| span > 0);
    Ok(nanoseconds.and_then(|span| Instant::now().checked_add(Duration::from_nanos(span))))
}

pub(super) fn deadline_exceeded() -> Status {
    Status::deadline_exceeded("context deadline exceeded")
}

/// Parses a request. An empty body is the default message. If strict parsing fails, this retries after [`normalise`].
pub(super) fn parse<Message: DeserializeOwned + Default>(text: &[u8]) -> serde_json::Result<Message> {
    if text.trim_ascii().is_empty() {
        return Ok(Message::default());
    }
    serde_json::from_slice(text).or_else(|_| {
        let mut request: Value = serde_json::from_slice(text)?;
        normalise(&mut request);
        serde_json::from_value(request)
    })
}

/// Rewrites the forms that etcd accepts and the generated parsers reject: `null` for an absent field, line breaks in
/// base64, and an integer that is written as `30.0` or `1e3`. The recursion is bounded by the JSON parser's limit on
/// nesting.
fn normalise(value: &mut Value) {
    match value {
        Value::Object(fields) => fields.retain(|name, field| {
            match field {
                Value::String(text) if BASE64_FIELDS.contains(&name.as_str()) => {
                    text.retain(|character| !matches!(character, '\r' | '\n'));
                }
                _ => normalise(field),
            }
            !field.is_null()
        }),
        Value::Array(items) => items.iter_mut().for_each(normalise),
        Value::Number(number) if number.is_f64() => {
            // From 2^53 upwards a float may differ from the integer that the client wrote, so it is not converted.
            if let Some(whole) = number.as_f64().filter(|float| float.fract() == 0.0 && float.abs() < 2f64.powi(53)) {
                *number = (whole as i64).into();
            }
        }
        _ => {}
    }
}

pub(super) async fn respond(client_state: Arc<ClientState>, answer: CallResponse) -> Result<Response, Status> {
    let mut writer = Writer::new(client_state.clone(), Format::Json);
    let body = match answer {
        CallResponse::One(message) => {
            writer.begin(b"", message, "").await?;
            let first = writer.piece().await?;
            if writer.is_finished() {
                ResponseBody::Whole(first, None)
            } else {
                let rest = stream::unfold(Some(writer), |writer| async {
                    let mut writer = writer.filter(|writer| !writer.is_finished())?;
                    Some(match writer.piece().await {
                        Ok(piece) => (piece, Some(writer)),
                        Err(status) => (interruption(&status), None),
                    })
                });
                ResponseBody::Frames(stream::iter([first]).chain(rest).map(|piece| Frame::data(piece.into())).boxed())
            }
        }
        CallResponse::Stream(messages) => lines(client_state, writer, messages),
    };
    Ok(response(StatusCode::OK, MEDIA_TYPE, body))
}

/// Returns the end of a body that fails in the middle of a message, when the HTTP status has been sent. The message stays
/// incomplete, so no parser takes it for a result, and the error follows on a line of its own.
fn interruption(status: &Status) -> Bytes {
    format!("\n{}", error_line(status)).into()
}

/// Returns the body of a streamed response: one line for each message, and a last line for the error if the stream
/// fails.
fn lines(client_state: Arc<ClientState>, writer: Writer, messages: MessageStream<LazyResponse>) -> ResponseBody {
    let chunks = stream::unfold(Some((client_state, writer, messages)), |state| async {
        let ((client_state, mut writer, mut messages), mut chunk) = (state?, Chunk::default());
        if writer.is_finished() {
            let begun = match messages.next().await? {
                Ok(message) => writer.begin(br#"{"result":"#, message, "}\n").await,
                Err(status) => Err(status),
            };
            if let Err(status) = begun {
                return Some((Frame::data(Bytes::from(error_line(&status)).into()), None));
            }
        }
        let may_grow = |chunk: &Chunk| {
            chunk.remaining() < CHUNK_BYTES && client_state.response_account.budget.is_usage_below_fraction(3, 4)
        };
        while !writer.is_finished() && (!chunk.has_remaining() || may_grow(&chunk)) {
            match writer.piece().await {
                Ok(piece) => chunk.push(piece),
                Err(status) => {
                    chunk.push(interruption(&status));
                    return Some((Frame::data(chunk), None));
                }
            }
        }
        Some((Frame::data(chunk), Some((client_state, writer, messages))))
    });
    ResponseBody::Frames(chunks.boxed())
}

fn error_line(status: &Status) -> String {
    let (code, http) = (status.code() as i32, http_code(status));
    let error = json!({
        "code": code,
        "grpc_code": code,
        "http_code": http.as_u16(),
        "http_status": http.canonical_reason(),
        "message": status.message(),
    });
    format!("{}\n", json!({ "error": error }))
}

fn http_code(status: &Status) -> StatusCode {
    match status.code() {
        Code::InvalidArgument | Code::OutOfRange | Code::FailedPrecondition => StatusCode::BAD_REQUEST,
        Code::DeadlineExceeded => StatusCode::GATEWAY_TIMEOUT,
        Code::NotFound => StatusCode::NOT_FOUND,
        Code::Unauthenticated => StatusCode::UNAUTHORIZED,
        Code::PermissionDenied => StatusCode::FORBIDDEN,
        Code::ResourceExhausted => StatusCode::TOO_MANY_REQUESTS,
        Code::Unimplemented => StatusCode::NOT_IMPLEMENTED,
        Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

/// Returns the response for a call that failed before it sent any message.
pub(super) fn failure(status: &Status) -> Response {
    let text = json!({ "error": status.message(), "code": status.code() as i32, "message": status.message() });
    response(http_code(status), MEDIA_TYPE, ResponseBody::Whole(text.to_string().into(), None))
}

pub(super) fn wrong_method() -> Response {
    let mut response = failure(&Status::unimplemented("the JSON gateway takes only POST"));
    *response.status_mut() = StatusCode::METHOD_NOT_ALLOWED;
    response
}
