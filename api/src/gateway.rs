//! The JSON face of the service: `POST /v3/...`, as etcd's gateway has it.

use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::{Method, Request, StatusCode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tonic::{Code, Status};

use crate::budget::Metered;
use crate::errors::Error;
use crate::limits;
use crate::proto::StatusRequest;
use crate::router::{Answer, plain_answer};
use crate::service::Service;

/// The name of the call, if the path is the gateway's.
pub(crate) fn call_name(path: &str) -> Option<&str> {
    path.strip_prefix("/v3/").or_else(|| path.strip_prefix("/v3beta/"))
}

pub(crate) async fn answer(service: &Service, request: Request<Metered>) -> Result<Answer, Status> {
    let (head, body) = request.into_parts();
    if head.method != Method::POST {
        let mut answer = failure(&Status::unimplemented("the JSON gateway takes only POST"));
        *answer.status_mut() = StatusCode::METHOD_NOT_ALLOWED;
        return Ok(answer);
    }
    Ok(match call_name(head.uri.path()).unwrap_or_default() {
        "kv/put" => success(&service.put(read(service, body).await?).await?),
        "kv/range" => success(&service.range(read(service, body).await?).await?),
        "kv/deleterange" => success(&service.delete_range(read(service, body).await?).await?),
        "kv/compaction" => success(&service.compact(read(service, body).await?).await?),
        "cluster/member/add" => success(&service.member_add(read(service, body).await?).await?),
        "cluster/member/remove" => success(&service.member_remove(read(service, body).await?).await?),
        "cluster/member/update" => success(&service.member_update(read(service, body).await?).await?),
        "cluster/member/promote" => success(&service.member_promote(read(service, body).await?).await?),
        "cluster/member/list" => success(&service.member_list(read(service, body).await?).await?),
        "maintenance/status" => {
            let StatusRequest {} = read(service, body).await?;
            success(&service.status())
        }
        _ => return Err(service.refuse_unknown(head.uri.path())),
    })
}

async fn read<Message: DeserializeOwned + Default>(service: &Service, body: Metered) -> Result<Message, Status> {
    let text = match Limited::new(body, limits::JSON_BODY_BYTES).collect().await {
        Ok(collected) => collected.to_bytes(),
        Err(error) if error.is::<LengthLimitError>() => return Err(service.refuse(Error::TooLarge)),
        Err(error) => return Err(Status::from_error(error)),
    };
    if text.trim_ascii().is_empty() {
        return Ok(Message::default());
    }
    serde_json::from_slice(&text).or_else(|_| parse_without_nulls(&text)).map_err(|error| {
        service.count_refusal("invalid");
        Status::invalid_argument(format!("cannot read the request (JSON, with keys and values in base64): {error}"))
    })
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

pub(crate) fn failure(status: &Status) -> Answer {
    let code = match status.code() {
        Code::InvalidArgument | Code::OutOfRange | Code::FailedPrecondition => StatusCode::BAD_REQUEST,
        Code::NotFound => StatusCode::NOT_FOUND,
        Code::ResourceExhausted => StatusCode::TOO_MANY_REQUESTS,
        Code::Unimplemented => StatusCode::NOT_IMPLEMENTED,
        Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    };
    json_answer(code, &json!({ "error": status.message(), "code": status.code() as i32, "message": status.message() }))
}

pub(crate) fn json_answer(code: StatusCode, message: &impl Serialize) -> Answer {
    let text = serde_json::to_vec(message).expect("answers have only string keys and known enum values");
    plain_answer(code, "application/json", text.into())
}
