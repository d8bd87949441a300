//! The cases in which a member deliberately answers differently from Debian's etcd. docs/reference/compatibility.md
//! lists them.

use api::client::{self, Code, Streaming, Tls};
use api::proto::request_op::Request;
use api::proto::*;
use protocol::Mode;
use serde_json::json;

use super::pair::*;
use crate::differential::{next, normalized, renew};
use crate::harness::auth::{SHORT_TOKENS, password};
use crate::harness::{Cluster, within_deadline};

const DENIED: (Code, &str) = (Code::PermissionDenied, "permission denied");
const NO_USER: (Code, &str) = (Code::InvalidArgument, "user name is empty");
const BAD_TOKEN: (Code, &str) = (Code::Unauthenticated, "invalid auth token");
const INVALID: (Code, &str) = (Code::InvalidArgument, "");

#[track_caller]
fn refused(answer: &Answer, (code, text): (Code, &str)) {
    assert!(answer.as_ref().is_err_and(|error| error.0 == code && error.1.ends_with(text)), "{answer:?}");
}

/// Checks that epiraft refuses a call with `refusal`, while etcd serves it.
#[track_caller]
fn stricter([ours, theirs]: [Answer; 2], refusal: (Code, &str)) {
    refused(&ours, refusal);
    assert!(theirs.is_ok(), "etcd refuses it too: {theirs:?}");
}

/// Makes a call only at the member, for calls that etcd lacks or that would change etcd's state.
macro_rules! ours {
    ($pair:expr, $user:expr, $client:ident.$call:ident($request:expr)) => {{
        let [caller, _] = $pair.callers($user);
        normalized($client::new(caller).$call($request).await.map(|answer| answer.into_inner()))
    }};
}

async fn open_watch(pair: &Pair, user: &str, key: &'static str) -> Streaming<WatchResponse> {
    let [caller, _] = pair.callers(user);
    let mut answers = client::watch(caller, watch(key, "")).await.unwrap().1;
    assert!(!next(&mut answers).await.canceled);
    answers
}

async fn ends_as_unavailable(mut answers: Streaming<WatchResponse>) {
    assert_eq!(within_deadline("the stream ends", answers.message()).await.unwrap_err().code(), Code::Unavailable);
}

#[tokio::test]
async fn no_key_is_reached_through_a_txn_or_a_lease() {
    let pair = Pair::start().await.enabled().await;
    done!(pair, "root", AuthClient.role_grant_permission(grant("app", PermissionType::Write, "w", "")));
    for (id, key) in [(1, "secret"), (2, "a")] {
        done!(pair, "root", LeaseClient.lease_grant(LeaseGrantRequest { id, ttl: 1000 }));
        done!(pair, "root", KvClient.put(put(key, id)));
    }
    let nested = |key| txn_of(Request::RequestTxn(txn_of(Request::RequestRange(get(key, "")))));
    done!(pair, "app", KvClient.txn(nested("a")));
    stricter(both!(pair, "app", KvClient.txn(nested("secret"))), DENIED);
    let peek = PutRequest { prev_kv: true, ..put("w", 0) };
    stricter(both!(pair, "app", KvClient.txn(txn_of(Request::RequestPut(peek)))), DENIED);
    stricter(both!(pair, "app", KvClient.txn(txn_of(Request::RequestPut(put("aa", 1))))), DENIED);

    done!(pair, "app", LeaseClient.lease_time_to_live(LeaseTimeToLiveRequest { id: 1, keys: false }));
    done!(pair, "app", LeaseClient.lease_time_to_live(LeaseTimeToLiveRequest { id: 2, keys: true }));
    stricter(both!(pair, "app", LeaseClient.lease_time_to_live(LeaseTimeToLiveRequest { id: 1, keys: true })), DENIED);
    let listed = both!(pair, "app", LeaseClient.lease_leases(LeaseLeasesRequest {}));
    assert_eq!(
        listed.map(|list| list.unwrap()["leases"].take()),
        [json!([{"ID": "2"}]), json!([{"ID": "1"}, {"ID": "2"}])]
    );
    for (user, refusal) in [("app", DENIED), (NOBODY, NO_USER)] {
        let [ours, theirs] = pair.callers(user);
        stricter([normalized(renew(&ours, 1).await), normalized(renew(&theirs, 1).await)], refusal);
    }
    assert_eq!(renew(&pair.callers("app")[0], 2).await.unwrap().ttl, 1000);
}

#[tokio::test]
async fn the_calls_on_the_cluster_need_a_user_or_root() {
    let pair = Pair::start().await.enabled().await;
    stricter(both!(pair, NOBODY, LeaseClient.lease_grant(LeaseGrantRequest { id: 1, ttl: 1000 })), NO_USER);
    stricter(both!(pair, NOBODY, MaintenanceClient.status(StatusRequest {})), NO_USER);
    stricter(both!(pair, NOBODY, MaintenanceClient.alarm(AlarmRequest::default())), NO_USER);
    for (user, is_served) in [(NOBODY, false), ("app", true)] {
        for answer in [
            ours!(pair, user, MaintenanceClient.status(StatusRequest {})),
            ours!(pair, user, MaintenanceClient.alarm(AlarmRequest::default())),
            ours!(pair, user, MaintenanceClient.survey(SurveyRequest {})),
            ours!(pair, user, MaintenanceClient.feature_level(FeatureLevelRequest::default())),
        ] {
            assert_eq!(answer.is_ok(), is_served, "{answer:?}");
        }
        let member =
            ours!(pair, user, ClusterClient.member_list(MemberListRequest::default())).unwrap()["members"][0].take();
        assert_eq!((member.get("peerURLs").is_some(), member.get("clientURLs").is_some()), (is_served, true));
    }
    assert_eq!(ours!(pair, NOBODY, AuthClient.auth_status(AuthStatusRequest {})).unwrap()["enabled"], true);
    let [anonymous, _] = pair.callers(NOBODY);
    HealthClient::new(anonymous).check(HealthCheckRequest::default()).await.unwrap();

    stricter(both!(pair, "app", KvClient.compact(CompactionRequest { revision: 1, physical: false })), DENIED);
    let [app, _] = pair.callers("app");
    for answer in [
        ours!(pair, "app", ClusterClient.member_add(MemberAddRequest::default())),
        ours!(pair, "app", ClusterClient.member_remove(MemberRemoveRequest::default())),
        ours!(pair, "app", ClusterClient.member_update(MemberUpdateRequest::default())),
        ours!(pair, "app", ClusterClient.member_promote(MemberPromoteRequest::default())),
        ours!(pair, "app", MaintenanceClient.hash(HashRequest {})),
        ours!(pair, "app", MaintenanceClient.hash_kv(HashKvRequest::default())),
        ours!(pair, "app", MaintenanceClient.defragment(DefragmentRequest {})),
        ours!(pair, "app", MaintenanceClient.move_leader(MoveLeaderRequest::default())),
        normalized(
            async { MaintenanceClient::new(app).snapshot(SnapshotRequest {}).await?.get_mut().message().await }.await,
        ),
    ] {
        refused(&answer, DENIED);
    }
}

#[tokio::test]
async fn a_watch_ends_when_its_grant_password_or_user_is_lost() {
    let pair = Pair::start().await;
    let anonymous = open_watch(&pair, NOBODY, "a").await;
    let mut pair = pair.enabled().await;
    ends_as_unavailable(anonymous).await;
    let [anonymous, _] = pair.callers(NOBODY);
    refused(&normalized(client::watch(anonymous, watch("a", "")).await.map(drop)), NO_USER);

    done!(pair, "root", AuthClient.role_grant_permission(grant("app", PermissionType::Read, "r", "")));
    let (mut revoked, mut kept) = (open_watch(&pair, "app", "r").await, open_watch(&pair, "app", "a").await);
    done!(pair, "root", AuthClient.role_revoke_permission(revocation("app", "r", "")));
    done!(pair, "root", KvClient.put(put("r", 0)));
    let last = next(&mut revoked).await;
    assert!(last.canceled && last.events.is_empty() && last.cancel_reason.ends_with(DENIED.1), "{last:?}");
    // Losing one permission does not invalidate the user's token.
    done!(pair, "app", KvClient.put(put("a", 0)));
    assert_eq!(next(&mut kept).await.events.len(), 1);

    done!(pair, "root", AuthClient.user_change_password(new_password("app", &password("app"))));
    ends_as_unavailable(kept).await;
    let [stale, _] = pair.callers("app");
    refused(&normalized(client::watch(stale, watch("a", "")).await.map(drop)), BAD_TOKEN);
    assert!(pair.log_in("app").await[0].is_ok());
    let orphaned = open_watch(&pair, "app", "a").await;
    done!(pair, "root", AuthClient.user_delete(AuthUserDeleteRequest { name: "app".into() }));
    ends_as_unavailable(orphaned).await;
}

#[tokio::test]
async fn a_watch_on_an_unbounded_range_needs_an_unbounded_grant() {
    let pair = Pair::start().await.enabled().await;
    for (caller, is_refused) in pair.callers("app").into_iter().zip([true, false]) {
        assert_eq!(next(&mut client::watch(caller, watch("a", "\0")).await.unwrap().1).await.canceled, is_refused);
    }
}

#[tokio::test]
async fn an_open_watch_and_keep_alives_outlive_their_token() {
    let cluster = Cluster::of(1, Mode::default()).with("auth", SHORT_TOKENS).start().await;
    let mut pair = Pair::beside(cluster).await.enabled().await;
    done!(pair, "app", LeaseClient.lease_grant(LeaseGrantRequest { id: 1, ttl: 1000 }));
    let mut answers = open_watch(&pair, "app", "a").await;
    pair.cluster.until_tokens_expire(0, &Tls::default()).await;
    refused(&ours!(pair, "app", KvClient.range(get("a", ""))), BAD_TOKEN);
    assert_eq!(renew(&pair.callers("app")[0], 1).await.unwrap().ttl, 1000);
    assert!(pair.log_in("root").await[0].is_ok());
    done!(pair, "root", KvClient.put(put("a", 0)));
    assert_eq!(next(&mut answers).await.events.len(), 1);
}

#[tokio::test]
async fn passwords_and_grants_are_validated() {
    let mut pair = Pair::start().await.enabled().await;
    done!(pair, "root", AuthClient.user_add(without_password("robot")));
    let [ours, theirs] = pair.log_in("robot").await;
    assert_eq!(ours, pair.log_in("absent").await[0]);
    assert_ne!(ours, theirs);
    stricter(both!(pair, "root", AuthClient.user_change_password(new_password("app", ""))), INVALID);
    assert!(ours!(pair, "root", AuthClient.user_change_password(new_password("robot", "secret"))).is_err());
    let long = |length| AuthUserAddRequest { password: "x".repeat(length), ..new_user(&format!("long{length}")) };
    done!(pair, "root", AuthClient.user_add(long(72)));
    stricter(both!(pair, "root", AuthClient.user_add(long(73))), INVALID);

    for (key, end) in [("", ""), ("c", "b"), ("c", "c")] {
        stricter(
            both!(pair, "root", AuthClient.role_grant_permission(grant("app", PermissionType::Read, key, end))),
            INVALID,
        );
    }
    let [root, _] = both!(pair, "root", AuthClient.role_get(AuthRoleGetRequest { role: "root".into() }));
    assert_eq!(root.unwrap()["perm"], json!([{"permType": "READWRITE", "range_end": "AA=="}]));

    done!(pair, "root", AuthClient.role_add(AuthRoleAddRequest { name: "twice".into() }));
    for (kind, end) in [(PermissionType::Read, "b"), (PermissionType::Write, "c"), (PermissionType::Read, "c")] {
        done!(pair, "root", AuthClient.role_grant_permission(grant("twice", kind, "a", end)));
    }
    let grants = both!(pair, "root", AuthClient.role_get(AuthRoleGetRequest { role: "twice".into() }));
    assert_eq!(grants.map(|role| role.unwrap()["perm"].as_array().unwrap().len()), [2, 3]);
}
