//! The endpoints that load balancers and supervisors poll: `/health`, `/livez`, `/readyz` and `/version`.

use actors::Node;
use hyper::{StatusCode, Uri};
use kv::AlarmKind;
use serde_json::json;

use super::json::MEDIA_TYPE as JSON;
use crate::API_VERSION;
use crate::calls::alarms::type_of;
use crate::errors::Error;

pub(super) const TEXT: &str = "text/plain; charset=utf-8";

/// The checks of `/readyz`, by etcd's names. `/livez` has only the first, which passes while the process answers.
const CHECKS: [&str; 4] = ["serializable_read", "non_learner", "data_corruption", "linearizable_read"];

/// The status, media type and body of the answer, if `target` is a probe's.
pub async fn probe(node: &Node, target: &Uri) -> Option<(StatusCode, &'static str, String)> {
    let code = |problem: &Option<String>| problem.as_ref().map_or(StatusCode::OK, |_| StatusCode::SERVICE_UNAVAILABLE);
    let asks = |option: &str| target.query().is_some_and(|query| query.split('&').any(|pair| pair == option));
    let excludes = |name: &str| asks(&format!("exclude={name}"));
    let path = target.path();
    let (kind, only) =
        path.strip_prefix('/')?.split_once('/').map_or((&path[1..], None), |(kind, only)| (kind, Some(only)));
    Some(match (kind, only) {
        ("version", None) => {
            let versions = json!({ "etcdserver": API_VERSION, "etcdcluster": API_VERSION, "storage": API_VERSION });
            (StatusCode::OK, JSON, versions.to_string())
        }
        ("health", None) => {
            let alarm =
                node.store().alarms().map(|alarm| type_of(alarm.kind).as_str_name()).find(|name| !excludes(name));
            let problem = match alarm {
                Some(name) => Some(format!("ALARM {name}")),
                None if asks("serializable=true") => None,
                None => problem(node).await,
            };
            let text = json!({ "health": problem.is_none().to_string(), "reason": problem.as_deref().unwrap_or("") });
            (code(&problem), JSON, text.to_string())
        }
        ("livez" | "readyz", _) => {
            let known = if kind == "livez" { &CHECKS[..1] } else { &CHECKS[..] };
            if only.is_some_and(|only| !known.contains(&only)) {
                return None;
            }
            let (mut passed, mut problem) =
                (String::new(), (kind == "readyz" && node.is_stopping()).then(|| "STOPPING".to_owned()));
            for name in known.iter().filter(|&&name| only.is_none_or(|only| only == name) && !excludes(name)) {
                problem = if problem.is_none() { check(node, name).await } else { problem };
                if problem.is_none() && (asks("verbose") || asks("verbose=true")) {
                    passed += &format!("[+]{name} ok\n");
                }
            }
            (code(&problem), TEXT, format!("{passed}{}\n", problem.as_deref().unwrap_or("ok")))
        }
        _ => return None,
    })
}

/// Why one of the [`CHECKS`] fails, if it does.
async fn check(node: &Node, name: &str) -> Option<String> {
    match name {
        "non_learner" => node.is_learner().then(|| "LEARNER".to_owned()),
        "data_corruption" => node.store().has_alarm(AlarmKind::Corrupt).then(|| "ALARM CORRUPT".to_owned()),
        "linearizable_read" => problem(node).await,
        _ => None,
    }
}

/// Why this member could not serve a linearizable read or hold a write just now, if it could not. It does not wait
/// for a long write to be applied, which would make every member look unhealthy at once.
async fn problem(node: &Node) -> Option<String> {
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
