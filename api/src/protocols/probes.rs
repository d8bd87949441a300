//! The endpoints that load balancers and supervisors poll: `/health`, `/livez`, `/readyz` and `/version`.

use actors::Node;
use hyper::{StatusCode, Uri};
use kv::AlarmKind;
use serde_json::json;

use super::json::MEDIA_TYPE as JSON;
use crate::API_VERSION;
use crate::calls::alarms::alarm_type;
use crate::errors::Error;

pub(super) const TEXT: &str = "text/plain; charset=utf-8";

/// The names of the checks that `/readyz` runs, which are the same as etcd's. `/livez` runs only the first, which
/// always passes.
const CHECKS: [&str; 4] = ["serializable_read", "non_learner", "data_corruption", "linearizable_read"];

/// Answers a request for one of the probes with a status code, a media type and a body. Returns `None` if `target` is
/// not the path of a probe.
pub async fn probe(node: &Node, target: &Uri) -> Option<(StatusCode, &'static str, String)> {
    let code = |problem: &Option<String>| problem.as_ref().map_or(StatusCode::OK, |_| StatusCode::SERVICE_UNAVAILABLE);
    let has_option = |option: &str| target.query().is_some_and(|query| query.split('&').any(|pair| pair == option));
    let excludes = |name: &str| has_option(&format!("exclude={name}"));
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
                node.store().alarms().map(|alarm| alarm_type(alarm.kind).as_str_name()).find(|name| !excludes(name));
            let problem = match alarm {
                Some(name) => Some(format!("ALARM {name}")),
                None if has_option("serializable=true") => None,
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
                if problem.is_none() && (has_option("verbose") || has_option("verbose=true")) {
                    passed += &format!("[+]{name} ok\n");
                }
            }
            (code(&problem), TEXT, format!("{passed}{}\n", problem.as_deref().unwrap_or("ok")))
        }
        _ => return None,
    })
}

/// Runs one of the [`CHECKS`]. Returns the reason if it fails, and `None` if it passes.
async fn check(node: &Node, name: &str) -> Option<String> {
    match name {
        "non_learner" => node.is_learner().then(|| "LEARNER".to_owned()),
        "data_corruption" => node.store().has_alarm(AlarmKind::Corrupt).then(|| "ALARM CORRUPT".to_owned()),
        "linearizable_read" => problem(node).await,
        _ => None,
    }
}

/// Returns the reason why this member cannot serve a linearizable read or store a write right now, or `None` if it can.
/// This confirms the quorum but does not wait for the applier, because one long write would then make every member look
/// unhealthy at the same time.
async fn problem(node: &Node) -> Option<String> {
    // Check for a leader first. Confirming the quorum could wait for a whole election, and a probe needs a prompt
    // answer.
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
