//! The JSON face of the service: `POST /v3/...`, as etcd's gateway has it.

use std::convert::Infallible;
use std::sync::Arc;

use bytes::{Buf, Bytes, BytesMut};
use futures_util::{StreamExt, stream};
use http_body_util::{BodyExt, LengthLimitError, Limited, StreamBody};
use hyper::body::Frame;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::{Method, Request, StatusCode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tonic::body::Body;
use tonic::{Code, Status};

use crate::budget::Metered;
use crate::calls::service::Service;
use crate::calls::streams::Flow;
use crate::errors::Error;
use crate::faces::router::{Answer, plain_answer};
use crate::proto::SnapshotRequest;

/// The name of the call, if the path is the gateway's.
pub(crate) fn call_name(path: &str) -> Option<&str> {
    path.strip_prefix("/v3/").or_else(|| path.strip_prefix("/v3beta/"))
}

pub(crate) async fn answer(service: &Arc<Service>, request: Request<Metered>) -> Result<Answer, Status> {
    let (head, body) = request.into_parts();
    if head.method != Method::POST {
        let mut answer = failure(&Status::unimplemented("the JSON gateway takes only POST"));
        *answer.status_mut() = StatusCode::METHOD_NOT_ALLOWED;
        return Ok(answer);
    }
    let needs_leader = service.check_leader(&head.headers)?;
    macro_rules! unary {
        ($call:ident) => {
            success(&service.$call(read(service, body).await?).await?)
        };
    }
    Ok(match call_name(head.uri.path()).unwrap_or_default() {
        "kv/put" => unary!(put),
        "kv/range" => unary!(range),
        "kv/deleterange" => unary!(delete_range),
        "kv/txn" => unary!(txn),
        "kv/compaction" => unary!(compact),
        "lease/grant" => unary!(lease_grant),
        "lease/revoke" | "kv/lease/revoke" => unary!(lease_revoke),
        "lease/timetolive" | "kv/lease/timetolive" => unary!(lease_time_to_live),
        "lease/leases" | "kv/lease/leases" => unary!(lease_leases),
        "lock/lock" => unary!(lock),
        "lock/unlock" => unary!(unlock),
        "election/campaign" => unary!(campaign),
        "election/proclaim" => unary!(proclaim),
        "election/leader" => unary!(leader),
        "election/resign" => unary!(resign),
        "cluster/member/add" => unary!(member_add),
        "cluster/member/remove" => unary!(member_remove),
        "cluster/member/update" => unary!(member_update),
        "cluster/member/promote" => unary!(member_promote),
        "cluster/member/list" => unary!(member_list),
        "maintenance/status" => unary!(status),
        "maintenance/survey" => unary!(survey),
        "maintenance/feature-level" => unary!(feature_level),
        "maintenance/alarm" => unary!(alarm),
        "maintenance/defragment" => unary!(defragment),
        "maintenance/hash" => unary!(hash),
        "maintenance/hashkv" => unary!(hash_kv),
        "maintenance/transfer-leadership" => unary!(move_leader),
        "auth/status" => unary!(auth_status),
        "auth/authenticate" => return Err(service.refuse(Error::AuthNotEnabled)),
        "watch" => lines(service.open(service.watch(messages(service, body)), needs_leader)?),
        "lease/keepalive" => lines(service.open(service.lease_keep_alive(messages(service, body)), needs_leader)?),
        "election/observe" => lines(service.open(service.observe(read(service, body).await?), needs_leader)?),
        "maintenance/snapshot" => {
            let SnapshotRequest {} = read(service, body).await?;
            lines(service.snapshot().await?.boxed())
        }
        _ => return Err(service.refuse_unknown(head.uri.path())),
    })
}

/// The messages of a body that holds one JSON object after another.
fn messages<Message: DeserializeOwned + Send + 'static>(service: &Arc<Service>, mut body: Metered) -> Flow<Message> {
    let tab = body.open_tab();
    let start = (service.clone(), body, tab, BytesMut::new());
    let messages = stream::try_unfold(start, |(service, mut body, tab, mut text)| async move {
        let mut may_be_whole = true;
        loop {
            let mut values = serde_json::Deserializer::from_slice(&text).into_iter::<Value>();
            match may_be_whole.then(|| values.next()).flatten() {
                Some(Ok(mut value)) => {
                    let length = values.byte_offset();
                    text.advance(length);
                    tab.settle();
                    drop_nulls(&mut value);
                    let message = serde_json::from_value(value).map_err(|error| unreadable(&service, &error))?;
                    return Ok(Some((message, (service, body, tab, text))));
                }
                Some(Err(error)) if !error.is_eof() => return Err(unreadable(&service, &error)),
                _ if text.len() > service.limits.json_body_bytes() => return Err(service.refuse(Error::TooLarge)),
                _ => {}
            }
            let Some(frame) = body.frame().await else {
                let is_clean = text.trim_ascii().is_empty();
                return if is_clean { Ok(None) } else { Err(unreadable(&service, &"it ends inside a message")) };
            };
            let data = frame?.into_data().unwrap_or_default();
            may_be_whole = data.contains(&b'}');
            text.extend_from_slice(&data);
        }
    });
    messages.boxed()
}

/// One line for each message, and one for the error that ends the stream.
fn lines<Message: Serialize + 'static>(messages: Flow<Message>) -> Answer {
    let frames = messages.map(|message| {
        let line = match message {
            Ok(message) => json!({ "result": message }),
            Err(status) => {
                let (code, http) = (status.code() as i32, http_code(&status));
                json!({ "error": {
                    "code": code,
                    "grpc_code": code,
                    "http_code": http.as_u16(),
                    "http_status": http.canonical_reason(),
                    "message": status.message(),
                } })
            }
        };
        Ok::<_, Infallible>(Frame::data(Bytes::from(format!("{line}\n"))))
    });
    let mut answer = Answer::new(Body::new(StreamBody::new(frames)));
    answer.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    answer
}

fn unreadable(service: &Service, cause: &impl std::fmt::Display) -> Status {
    service.count_refusal("invalid");
    Status::invalid_argument(format!("cannot read the request (JSON, with keys and values in base64): {cause}"))
}

async fn read<Message: DeserializeOwned + Default>(service: &Service, body: Metered) -> Result<Message, Status> {
    let text = match Limited::new(body, service.limits.json_body_bytes()).collect().await {
        Ok(collected) => collected.to_bytes(),
        Err(error) if error.is::<LengthLimitError>() => return Err(service.refuse(Error::TooLarge)),
        Err(error) => return Err(Status::from_error(error)),
    };
    if text.trim_ascii().is_empty() {
        return Ok(Message::default());
    }
    serde_json::from_slice(&text).or_else(|_| parse_without_nulls(&text)).map_err(|error| unreadable(service, &error))
}

/// In protobuf's JSON a null stands for an absent field, but the generated parsers refuse it.
fn parse_without_nulls<Message: DeserializeOwned>(text: &[u8]) -> serde_json::Result<Message> {
    let mut request: Value = serde_json::from_slice(text)?;
    drop_nulls(&mut request);
    serde_json::from_value(request)
}

/// The parser's limit on nesting bounds the recursion.
fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            fields.values_mut().for_each(drop_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}

pub(crate) fn success(message: &impl Serialize) -> Answer {
    json_answer(StatusCode::OK, message)
}

fn http_code(status: &Status) -> StatusCode {
    match status.code() {
        Code::InvalidArgument | Code::OutOfRange | Code::FailedPrecondition => StatusCode::BAD_REQUEST,
        Code::NotFound => StatusCode::NOT_FOUND,
        Code::ResourceExhausted => StatusCode::TOO_MANY_REQUESTS,
        Code::Unimplemented => StatusCode::NOT_IMPLEMENTED,
        Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

pub(crate) fn failure(status: &Status) -> Answer {
    json_answer(
        http_code(status),
        &json!({ "error": status.message(), "code": status.code() as i32, "message": status.message() }),
    )
}

pub(crate) fn json_answer(code: StatusCode, message: &impl Serialize) -> Answer {
    let text = serde_json::to_vec(message).expect("answers have only string keys and known enum values");
    plain_answer(code, "application/json", text.into())
}
