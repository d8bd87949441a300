//! A member and an etcd that get the same requests, and the requests that several tests make.

use std::collections::BTreeMap;

use api::client::{self, Channel, Code, Tls, Token, TokenChannel};
use api::proto::request_op::Request;
use api::proto::watch_request::RequestUnion;
use api::proto::*;
use protocol::Mode;
use serde_json::Value;

use crate::differential::start_etcd;
use crate::harness::auth::{log_in, password, until_ready_for_users};
use crate::harness::{Cluster, Process};

/// The name under which calls carry no token.
pub const NOBODY: &str = "nobody";

pub type Answer = Result<Value, (Code, String)>;

/// Makes a call as a user at both servers. Returns epiraft's answer and then etcd's.
macro_rules! both {
    ($pair:expr, $user:expr, $client:ident.$call:ident($request:expr)) => {{
        let (request, [mut ours, mut theirs]) = ($request, $pair.callers($user).map($client::new));
        let (ours, theirs) = tokio::join!(ours.$call(request.clone()), theirs.$call(request.clone()));
        [ours, theirs].map(|answer| $crate::differential::normalized(answer.map(|answer| answer.into_inner())))
    }};
}

/// Makes a call that must succeed at both.
macro_rules! done {
    ($($call:tt)*) => {{
        let answers = both!($($call)*);
        assert!(answers.iter().all(Result::is_ok), "{answers:?}");
    }};
}

/// One epiraft member and one etcd. In each array of two, epiraft comes first.
pub struct Pair {
    _etcd: Process,
    pub cluster: Cluster,
    pub addresses: [String; 2],
    channels: [Channel; 2],
    tokens: BTreeMap<String, [Token; 2]>,
}

impl Pair {
    pub async fn start() -> Self {
        Self::beside(Cluster::of(1, Mode::default()).start().await).await
    }

    pub async fn beside(cluster: Cluster) -> Self {
        until_ready_for_users(|line| cluster.command(line)).await;
        let (_etcd, address) = start_etcd(&cluster).await;
        let tls = Tls::default();
        let channels = [cluster.channel(0, &tls).await, client::connect(&address, &tls).await.unwrap()];
        Self { _etcd, addresses: [cluster.endpoint(0), address], cluster, channels, tokens: BTreeMap::new() }
    }

    /// Adds root, and `app` who may read and write from `a` up to `b`. Turns authentication on, and logs both in.
    pub async fn enabled(mut self) -> Self {
        for user in ["root", "app"] {
            done!(self, NOBODY, AuthClient.user_add(new_user(user)));
            done!(self, NOBODY, AuthClient.role_add(AuthRoleAddRequest { name: user.into() }));
            done!(self, NOBODY, AuthClient.user_grant_role(holding(user, user)));
        }
        done!(self, NOBODY, AuthClient.role_grant_permission(grant("app", PermissionType::Readwrite, "a", "b")));
        done!(self, NOBODY, AuthClient.auth_enable(AuthEnableRequest {}));
        for user in ["root", "app"] {
            assert_eq!(self.log_in(user).await, [Ok(Value::Null), Ok(Value::Null)]);
        }
        self
    }

    pub fn callers(&self, user: &str) -> [TokenChannel; 2] {
        let tokens = self.tokens.get(user).cloned().unwrap_or_default();
        [0, 1].map(|side| tokens[side].on(self.channels[side].clone()))
    }

    /// Logs in at both servers. If both logins succeed, the user's later calls carry the new tokens.
    pub async fn log_in(&mut self, user: &str) -> [Answer; 2] {
        let (ours, theirs) = tokio::join!(log_in(&self.channels[0], user), log_in(&self.channels[1], user));
        if let (Ok(ours), Ok(theirs)) = (&ours, &theirs) {
            self.tokens.insert(user.to_owned(), [ours.clone(), theirs.clone()]);
        }
        [ours, theirs]
            .map(|token| token.map(|_| Value::Null).map_err(|status| (status.code(), status.message().into())))
    }

    pub fn forget_tokens(&mut self) {
        self.tokens.clear();
    }
}

pub fn new_user(name: &str) -> AuthUserAddRequest {
    AuthUserAddRequest { name: name.into(), password: password(name), ..Default::default() }
}

pub fn without_password(name: &str) -> AuthUserAddRequest {
    AuthUserAddRequest { name: name.into(), options: Some(UserAddOptions { no_password: true }), ..Default::default() }
}

pub fn new_password(name: &str, password: &str) -> AuthUserChangePasswordRequest {
    AuthUserChangePasswordRequest { name: name.into(), password: password.into(), ..Default::default() }
}

pub fn holding(user: &str, role: &str) -> AuthUserGrantRoleRequest {
    AuthUserGrantRoleRequest { user: user.into(), role: role.into() }
}

pub fn grant(role: &str, kind: PermissionType, key: &'static str, end: &'static str) -> AuthRoleGrantPermissionRequest {
    let perm = Some(Permission { perm_type: kind.into(), key: key.into(), range_end: end.into() });
    AuthRoleGrantPermissionRequest { name: role.into(), perm }
}

pub fn revocation(role: &str, key: &'static str, end: &'static str) -> AuthRoleRevokePermissionRequest {
    AuthRoleRevokePermissionRequest { role: role.into(), key: key.into(), range_end: end.into() }
}

pub fn get(key: &'static str, end: &'static str) -> RangeRequest {
    RangeRequest { key: key.into(), range_end: end.into(), ..Default::default() }
}

pub fn put(key: &'static str, lease: i64) -> PutRequest {
    PutRequest { key: key.into(), value: "value".into(), lease, ..Default::default() }
}

pub fn txn_of(request: Request) -> TxnRequest {
    TxnRequest { success: vec![RequestOp { request: Some(request) }], ..Default::default() }
}

pub fn watch(key: &'static str, end: &'static str) -> WatchRequest {
    let request = WatchCreateRequest { key: key.into(), range_end: end.into(), ..Default::default() };
    WatchRequest { request_union: Some(RequestUnion::CreateRequest(request)) }
}
