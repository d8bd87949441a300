//! Routes each HTTP request to a gRPC call, a JSON call or a probe, and applies the checks and limits that all calls
//! share.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_util::FutureExt;
use hyper::{Method, StatusCode};
use tokio::time::{Instant, sleep_until, timeout_at};
use tonic::Status;

use super::http::{ClientState, Request, Response, ResponseBody, response};
use super::reader::Reader;
use super::table::{Admitted, Kind};
use super::writer::CallResponse;
use super::{grpc, json, probes, table};
use crate::calls::authorization::AccessRule;
use crate::calls::service::Service;
use crate::calls::streams;
use crate::encoding::Format;
use crate::errors::Error;
use crate::limits;

const NOT_FOUND: &str = "not found: this port serves gRPC, /v3/, /health, /livez, /readyz and /version\n";

/// Whether `path` is that of a JSON call which waits for other clients to act, and so has no deadline on the server.
pub(crate) fn may_wait_for_ever(path: &str) -> bool {
    matches!(json::route(path), Some("watch" | "lock/lock" | "election/campaign" | "election/observe"))
}

/// Serves one HTTP request. Every failure is turned into a response in the request's own protocol.
pub(crate) async fn respond(service: &Arc<Service>, client_state: &Arc<ClientState>, request: Request) -> Response {
    if grpc::is_grpc(&request) {
        return call(service, client_state, Format::Protobuf, request, None).await.unwrap_or_else(grpc::failure);
    }
    if json::route(request.uri().path()).is_none() {
        // Probes bypass auth and the limits on calls, so that a supervisor does not mistake a busy member for a dead
        // one.
        let target = request.uri().clone();
        let probed = Box::pin(probes::probe(&service.node, &target)).await;
        let (code, media_type, text) = probed.unwrap_or((StatusCode::NOT_FOUND, probes::TEXT, NOT_FOUND.to_owned()));
        return response(code, media_type, ResponseBody::Whole(text.into(), None));
    }
    if request.method() != Method::POST {
        return json::wrong_method();
    }
    let answer = async {
        let Some(deadline) = json::deadline(request.headers())? else {
            return call(service, client_state, Format::Json, request, None).await;
        };
        let answer = Box::pin(call(service, client_state, Format::Json, request, Some(deadline)));
        timeout_at(deadline, answer).await.map_err(|_| json::deadline_exceeded())?
    };
    answer.await.unwrap_or_else(|status| json::failure(&status))
}

/// Runs one gRPC or JSON call: looks it up in the table, checks that the client may make it, applies the limits for its
/// kind, and starts the response. If the response is a stream, it ends at `deadline`, or as soon as the client loses
/// the right to make the call.
async fn call(
    service: &Arc<Service>,
    client_state: &Arc<ClientState>,
    format: Format,
    request: Request,
    deadline: Option<Instant>,
) -> Result<Response, Status> {
    let (head, body) = request.into_parts();
    let needs_leader = streams::wants_leader(&head.headers);
    let call = match format {
        Format::Protobuf => table::by_path(head.uri.path()),
        Format::Json => json::route(head.uri.path()).and_then(table::by_route),
    };
    let (rule, call) = call.ok_or_else(|| service.refuse_unknown(head.uri.path()))?;
    let is_duplex = matches!(call.kind, Kind::Duplex);
    if needs_leader && !is_duplex {
        service.check_leader()?;
    }
    let credential = client_state.credential(service, &head.headers);
    let credential = if rule == AccessRule::LeaseHolder { credential.ignoring_expiry() } else { credential };
    drop(head);
    service.admit(&credential, rule).await.map_err(|error| service.refuse(error))?;
    if rule == AccessRule::RootByQuorum {
        client_state.has_changed_members.store(true, Ordering::Relaxed);
    }
    if needs_leader && is_duplex {
        Box::pin(service.check_leader_once_started()).await?;
    }
    let reader = Reader::new(service.clone(), client_state.clone(), format, body, rule == AccessRule::Anyone);
    let answer = (call.start)(service.clone(), reader, Admitted { credential: credential.clone(), rule, needs_leader });
    let answer = match call.kind {
        Kind::Duplex => answer.await?,
        Kind::Waiting => {
            let _permit = service.take_permit(&service.streams)?;
            tokio::select! {
                biased;
                answer = answer => answer?,
                () = service.node.until_stopping() => return Err(service.refuse(Error::Stopped)),
            }
        }
        Kind::Timed => {
            let with_permit = async {
                let permit = match rule {
                    AccessRule::Anyone => client_state.anonymous_calls.acquire().await.ok(),
                    _ => service.in_progress.try_acquire().ok(),
                };
                let _permit = permit.ok_or_else(|| service.refuse(Error::TooManyRequests))?;
                answer.await
            };
            tokio::time::timeout(limits::REQUEST_DEADLINE, with_permit)
                .await
                .map_err(|_| service.refuse(Error::TimedOut))??
        }
    };
    let answer = match answer {
        CallResponse::Stream(messages) => {
            let messages = match deadline {
                Some(deadline) => streams::until(messages, sleep_until(deadline).map(|()| json::deadline_exceeded())),
                None => messages,
            };
            let denied = service.clone().until_rule_fails(credential, rule);
            CallResponse::Stream(streams::until(messages, denied.map(|error| error.in_stream().status())))
        }
        one => one,
    };
    match format {
        Format::Protobuf => grpc::respond(client_state.clone(), answer).await,
        Format::Json => json::respond(client_state.clone(), answer).await,
    }
}
