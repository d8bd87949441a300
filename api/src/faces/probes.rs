//! The endpoints that load balancers and supervisors poll: `/health`, `/livez`, `/readyz` and `/version`.

use actors::Node;
use hyper::{StatusCode, Uri};
use serde_json::json;

use crate::errors::Error;
use crate::faces::json::{json_answer, success};
use crate::faces::router::{Answer, plain_answer};
use crate::{API_VERSION, CLUSTER_API_VERSION};

pub(crate) async fn answer(node: &Node, uri: &Uri) -> Answer {
    match uri.path() {
        "/version" => success(&json!({ "etcdserver": API_VERSION, "etcdcluster": CLUSTER_API_VERSION })),
        "/health" => {
            let local = uri.query().is_some_and(|query| query.split('&').any(|pair| pair == "serializable=true"));
            let trouble = if local { None } else { trouble(node).await };
            let code = if trouble.is_some() { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::OK };
            json_answer(
                code,
                &json!({ "health": trouble.is_none().to_string(), "reason": trouble.unwrap_or_default() }),
            )
        }
        "/livez" => text(StatusCode::OK, "ok"),
        "/readyz" => match trouble(node).await {
            None => text(StatusCode::OK, "ok"),
            Some(reason) => text(StatusCode::SERVICE_UNAVAILABLE, &reason),
        },
        _ => {
            text(StatusCode::NOT_FOUND, "not found: this port serves gRPC, /v3/, /health, /livez, /readyz and /version")
        }
    }
}

/// Why this member could not serve a linearizable read or hold a write just now, if it could not.
async fn trouble(node: &Node) -> Option<String> {
    // Asked first, because a barrier may wait out an election and a probe wants its answer at once.
    if node.status().leader.is_none() {
        return Some("RAFT NO LEADER".to_owned());
    }
    if node.is_disk_stalled() {
        return Some("DISK STALLED".to_owned());
    }
    let error = Error::from(node.read_barrier().await.err()?);
    Some(format!("RANGE ERROR:{}", error.status().message()))
}

fn text(code: StatusCode, line: &str) -> Answer {
    plain_answer(code, "text/plain; charset=utf-8", format!("{line}\n").into())
}
