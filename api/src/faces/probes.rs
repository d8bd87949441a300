//! The endpoints that load balancers and supervisors poll: `/health`, `/livez`, `/readyz` and `/version`.

use actors::Node;
use hyper::{StatusCode, Uri};
use serde_json::json;

use super::json::MEDIA_TYPE as JSON;
use crate::errors::Error;
use crate::{API_VERSION, CLUSTER_API_VERSION};

pub(super) const TEXT: &str = "text/plain; charset=utf-8";

/// The status, media type and body of the answer, if `target` is a probe's.
pub async fn probe(node: &Node, target: &Uri) -> Option<(StatusCode, &'static str, String)> {
    let code = |trouble: &Option<String>| trouble.as_ref().map_or(StatusCode::OK, |_| StatusCode::SERVICE_UNAVAILABLE);
    Some(match target.path() {
        "/version" => {
            (StatusCode::OK, JSON, json!({ "etcdserver": API_VERSION, "etcdcluster": CLUSTER_API_VERSION }).to_string())
        }
        "/health" => {
            let local = target.query().is_some_and(|query| query.split('&').any(|pair| pair == "serializable=true"));
            let trouble = if local { None } else { trouble(node).await };
            let text = json!({ "health": trouble.is_none().to_string(), "reason": trouble.as_deref().unwrap_or("") });
            (code(&trouble), JSON, text.to_string())
        }
        "/livez" => (StatusCode::OK, TEXT, "ok\n".to_owned()),
        "/readyz" => {
            let trouble = if let Some(reason) = unready(node) { Some(reason.to_owned()) } else { trouble(node).await };
            (code(&trouble), TEXT, format!("{}\n", trouble.as_deref().unwrap_or("ok")))
        }
        _ => return None,
    })
}

/// Why a healthy member should get no new clients, if it should not.
fn unready(node: &Node) -> Option<&'static str> {
    node.is_stopping().then_some("STOPPING").or(node.is_learner().then_some("LEARNER"))
}

/// Why this member could not serve a linearizable read or hold a write just now, if it could not. It does not wait
/// for a long write to be applied, which would make every member look unhealthy at once.
async fn trouble(node: &Node) -> Option<String> {
    // Asked first, because a barrier may wait out an election and a probe wants its answer at once.
    if node.status().leader.is_none() {
        return Some("RAFT NO LEADER".to_owned());
    }
    if node.is_disk_stalled() {
        return Some("DISK STALLED".to_owned());
    }
    if node.is_applier_stalled() {
        return Some("APPLYING STALLED".to_owned());
    }
    let error = Error::from(node.confirm_quorum().await.err()?);
    Some(format!("RANGE ERROR:{}", error.status().message()))
}
