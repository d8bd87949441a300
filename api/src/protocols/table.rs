//! The table of all calls, which both gRPC and JSON use. Each row gives a call's gRPC path, its JSON routes, the rule
//! for who may make it, and the method of `Service` that handles it. A call that is not in the table is not served.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use tonic::Status;

use super::items::Shape;
use super::reader::Reader;
use super::writer::CallResponse;
use crate::access::credential::Credential;
use crate::calls::authorization::AccessRule::{self, Anyone, LeaseHolder, Root, RootByQuorum, User};
use crate::calls::key_access::KeyedRequest;
use crate::calls::service::Service;
use crate::calls::streams::{MessageStream, StreamKind};
use crate::encoding::LazyResponse;
use crate::proto::{CampaignRequest, LeaderRequest, LockRequest, RangeRequest, SnapshotRequest};

/// A call that has been started, and resolves to its response.
type Pending = BoxFuture<'static, Result<CallResponse, Status>>;

/// Which concurrency limit and deadline apply to a call.
#[derive(Clone, Copy)]
pub(super) enum Kind {
    /// An ordinary call. Until its response begins, it has a deadline and counts towards the limit on calls in
    /// progress.
    Timed,
    /// A call that waits for another client, such as a lock. It has no deadline, and counts towards the limit on
    /// streams.
    Waiting,
    /// A call that streams in both directions. Its response begins immediately, and it counts towards a limit on
    /// streams.
    Duplex,
}

/// How to run one call of the table.
#[derive(Clone, Copy)]
pub(super) struct Call {
    pub kind: Kind,
    /// Reads the request and calls the handler.
    pub start: fn(Arc<Service>, Reader, Admitted) -> Pending,
}

/// What the router has established about a call before its request is read.
pub(super) struct Admitted {
    pub credential: Credential,
    /// The rule for who may make the call.
    pub rule: AccessRule,
    /// Whether the client has asked, with the `hasleader` header, for the call to fail if the member has no leader.
    pub needs_leader: bool,
}

fn lazy_responses<M: Into<LazyResponse> + 'static>(messages: MessageStream<M>) -> MessageStream<LazyResponse> {
    messages.map_ok(Into::into).boxed()
}

/// Builds a [`Call`] for the named method of `Service`. The macro's first argument selects how the call is authorised
/// in addition to its [`AccessRule`]:
///
/// - `plain` and `plain_stream`: the call touches no keys, so only the rule is checked again once the request has
///   arrived. `plain` returns one message, and `plain_stream` a stream of messages.
/// - `reads`, `observes` and `waits`: this macro checks the user's rights to the keys that the request
///   [names](KeyedRequest). `reads` checks before and after the read, `observes` for each message of its stream, and
///   `waits` for as long as the call waits.
/// - `with_credential` and `duplex`: the method receives the credential and does the check itself. While auth is
///   enabled, a method needs the credential to write to the log.
/// - `anonymous`: like `with_credential`, for calls that need no login. The request stops counting against the memory
///   budget before the method runs, so that these calls cannot use up the budget that logged-in users need.
macro_rules! call {
    (@ $kind:ident, |$service:ident, $reader:pat_param, $admitted:pat_param| $body:expr) => {
        Call { kind: Kind::$kind, start: |$service, $reader, $admitted| async move { $body }.boxed() }
    };
    (plain $method:ident) => {
        call!(@ Timed, |service, reader, Admitted { credential, rule, .. }| {
            let request = reader.only(Shape::Flat).await?.0;
            service.confirm(&credential, rule).await.map_err(|error| service.refuse(error))?;
            Ok(CallResponse::One(service.$method(request).await?.into()))
        })
    };
    (with_credential $method:ident) => {
        call!(with_credential $method, Shape::Flat)
    };
    (with_credential $method:ident, $shape:expr) => {
        call!(@ Timed, |service, reader, Admitted { credential, .. }| {
            let (request, _charge) = reader.only($shape).await?;
            Ok(CallResponse::One(service.$method(&credential, request).await?.into()))
        })
    };
    (anonymous $method:ident) => {
        call!(@ Timed, |service, reader, Admitted { credential, .. }| {
            let request = reader.only(Shape::Flat).await?.0;
            Ok(CallResponse::One(service.$method(&credential, request).await?.into()))
        })
    };
    (reads $method:ident, $request:ty) => {
        call!(@ Timed, |service, reader, Admitted { credential, .. }| {
            let (request, _charge) = reader.only::<$request>(Shape::Flat).await?;
            let rights = request.rights_check();
            service.authorize(&credential, &rights).await.map_err(|error| service.refuse(error))?;
            let answer = service.$method(request).await;
            // Check again, because the data may have been written after the user's permission was revoked.
            service.authorize(&credential, &rights).await.map_err(|error| service.refuse(error))?;
            Ok(CallResponse::One(answer?.into()))
        })
    };
    (waits $method:ident, $request:ty) => {
        call!(@ Waiting, |service, reader, Admitted { credential, .. }| {
            let request = reader.only::<$request>(Shape::Flat).await?.0;
            let rights = request.rights_check();
            service.authorize(&credential, &rights).await.map_err(|error| service.refuse(error))?;
            tokio::select! {
                biased;
                error = service.clone().until_denied(credential.clone(), rights) => Err(service.refuse(error)),
                answer = service.$method(&credential, request) => Ok(CallResponse::One(answer?.into())),
            }
        })
    };
    (observes $method:ident, $request:ty, $stream_kind:ident) => {
        call!(@ Timed, |service, reader, Admitted { credential, needs_leader, .. }| {
            let request = reader.only::<$request>(Shape::Flat).await?.0;
            let rights = request.rights_check();
            service.authorize(&credential, &rights).await.map_err(|error| service.refuse(error))?;
            let messages = service.while_allowed(service.$method(request), credential, rights);
            service.open_stream(&service.streams, messages, StreamKind::$stream_kind, needs_leader).map(CallResponse::Stream)
        })
    };
    (plain_stream $method:ident, $permits:ident) => {
        call!(@ Timed, |service, reader, Admitted { credential, rule, needs_leader }| {
            let request = reader.only(Shape::Flat).await?.0;
            service.confirm(&credential, rule).await.map_err(|error| service.refuse(error))?;
            let messages = service.$method(request);
            service.open_stream(&service.$permits, lazy_responses(messages), StreamKind::Endless, needs_leader).map(CallResponse::Stream)
        })
    };
    (duplex $method:ident, $shape:expr, $permits:ident) => {
        call!(@ Duplex, |service, reader, Admitted { credential, needs_leader, .. }| {
            let messages = service.$method(credential, reader.stream($shape));
            service.open_stream(&service.$permits, lazy_responses(messages), StreamKind::Endless, needs_leader).map(CallResponse::Stream)
        })
    };
}

macro_rules! table {
    ($($path:literal $(| $route:literal)* => $rule:ident, $call:expr,)*) => {
        /// Looks up a call by its gRPC path.
        pub(super) fn by_path(path: &str) -> Option<(AccessRule, Call)> {
            match path {
                $($path => Some(($rule, $call)),)*
                _ => None,
            }
        }

        /// Looks up a call by the part of its JSON path that follows `/v3/`.
        pub(super) fn by_route(route: &str) -> Option<(AccessRule, Call)> {
            match route {
                $($($route => by_path($path),)*)*
                _ => None,
            }
        }
    };
}

table! {
    "/etcdserverpb.KV/Put" | "kv/put" => User, call!(with_credential put),
    "/etcdserverpb.KV/Range" | "kv/range" => User, call!(reads range, RangeRequest),
    "/etcdserverpb.KV/RangeStream" => User, call!(observes range_stream, RangeRequest, Finite),
    "/etcdserverpb.KV/DeleteRange" | "kv/deleterange" => User, call!(with_credential delete_range),
    "/etcdserverpb.KV/Txn" | "kv/txn" => User, call!(with_credential txn, Shape::Txn),
    "/etcdserverpb.KV/Compact" | "kv/compaction" => User, call!(with_credential compact),
    "/etcdserverpb.Watch/Watch" | "watch" => User, call!(duplex watch, Shape::Watch, streams),
    "/etcdserverpb.Lease/LeaseGrant" | "lease/grant" => User, call!(with_credential lease_grant),
    "/etcdserverpb.Lease/LeaseRevoke" | "lease/revoke" | "kv/lease/revoke" => User, call!(with_credential lease_revoke),
    "/etcdserverpb.Lease/LeaseTimeToLive" | "lease/timetolive" | "kv/lease/timetolive" => User, call!(with_credential lease_time_to_live),
    "/etcdserverpb.Lease/LeaseLeases" | "lease/leases" | "kv/lease/leases" => User, call!(with_credential lease_leases),
    "/etcdserverpb.Lease/LeaseKeepAlive" | "lease/keepalive" => LeaseHolder, call!(duplex lease_keep_alive, Shape::Flat, keep_alive_streams),
    "/v3lockpb.Lock/Lock" | "lock/lock" => User, call!(waits lock, LockRequest),
    "/v3lockpb.Lock/Unlock" | "lock/unlock" => User, call!(with_credential unlock),
    "/v3electionpb.Election/Campaign" | "election/campaign" => User, call!(waits campaign, CampaignRequest),
    "/v3electionpb.Election/Proclaim" | "election/proclaim" => User, call!(with_credential proclaim),
    "/v3electionpb.Election/Leader" | "election/leader" => User, call!(reads leader, LeaderRequest),
    "/v3electionpb.Election/Resign" | "election/resign" => User, call!(with_credential resign),
    "/v3electionpb.Election/Observe" | "election/observe" => User, call!(observes observe, LeaderRequest, Endless),
    "/etcdserverpb.Cluster/MemberAdd" | "cluster/member/add" => RootByQuorum, call!(plain member_add),
    "/etcdserverpb.Cluster/MemberRemove" | "cluster/member/remove" => RootByQuorum, call!(plain member_remove),
    "/etcdserverpb.Cluster/MemberUpdate" | "cluster/member/update" => RootByQuorum, call!(plain member_update),
    "/etcdserverpb.Cluster/MemberPromote" | "cluster/member/promote" => RootByQuorum, call!(plain member_promote),
    "/etcdserverpb.Cluster/MemberList" | "cluster/member/list" => Anyone, call!(anonymous member_list),
    "/etcdserverpb.Maintenance/Status" | "maintenance/status" => User, call!(plain status),
    "/etcdserverpb.Maintenance/Survey" | "maintenance/survey" => User, call!(plain survey),
    "/etcdserverpb.Maintenance/FeatureLevel" | "maintenance/feature-level" => User, call!(plain feature_level),
    "/etcdserverpb.Maintenance/Alarm" | "maintenance/alarm" => User, call!(with_credential alarm),
    "/etcdserverpb.Maintenance/Defragment" | "maintenance/defragment" => Root, call!(plain defragment),
    "/etcdserverpb.Maintenance/Hash" | "maintenance/hash" => Root, call!(plain hash),
    "/etcdserverpb.Maintenance/HashKV" | "maintenance/hashkv" => Root, call!(plain hash_kv),
    "/etcdserverpb.Maintenance/MoveLeader" | "maintenance/transfer-leadership" => Root, call!(plain move_leader),
    "/etcdserverpb.Maintenance/Snapshot" | "maintenance/snapshot" => Root, call!(@ Timed, |service, reader, Admitted { credential, .. }| {
        let (SnapshotRequest {}, _) = reader.only(Shape::Flat).await?;
        Ok(CallResponse::Stream(lazy_responses(service.snapshot(&credential).await?)))
    }),
    "/etcdserverpb.Auth/AuthStatus" | "auth/status" => Anyone, call!(plain auth_status),
    "/etcdserverpb.Auth/Authenticate" | "auth/authenticate" => Anyone, call!(anonymous authenticate),
    "/etcdserverpb.Auth/AuthEnable" | "auth/enable" => Root, call!(with_credential auth_enable),
    "/etcdserverpb.Auth/AuthDisable" | "auth/disable" => Root, call!(with_credential auth_disable),
    "/etcdserverpb.Auth/RevokeTokens" | "auth/revoke-tokens" => Root, call!(with_credential revoke_tokens),
    "/etcdserverpb.Auth/UserAdd" | "auth/user/add" => Root, call!(with_credential user_add),
    "/etcdserverpb.Auth/UserGet" | "auth/user/get" => User, call!(with_credential user_get),
    "/etcdserverpb.Auth/UserList" | "auth/user/list" => Root, call!(with_credential user_list),
    "/etcdserverpb.Auth/UserDelete" | "auth/user/delete" => Root, call!(with_credential user_delete),
    "/etcdserverpb.Auth/UserChangePassword" | "auth/user/changepw" => Root, call!(with_credential user_change_password),
    "/etcdserverpb.Auth/UserGrantRole" | "auth/user/grant" => Root, call!(with_credential user_grant_role),
    "/etcdserverpb.Auth/UserRevokeRole" | "auth/user/revoke" => Root, call!(with_credential user_revoke_role),
    "/etcdserverpb.Auth/RoleAdd" | "auth/role/add" => Root, call!(with_credential role_add),
    "/etcdserverpb.Auth/RoleGet" | "auth/role/get" => User, call!(with_credential role_get),
    "/etcdserverpb.Auth/RoleList" | "auth/role/list" => Root, call!(with_credential role_list),
    "/etcdserverpb.Auth/RoleDelete" | "auth/role/delete" => Root, call!(with_credential role_delete),
    "/etcdserverpb.Auth/RoleGrantPermission" | "auth/role/grant" => Root, call!(with_credential role_grant_permission),
    "/etcdserverpb.Auth/RoleRevokePermission" | "auth/role/revoke" => Root, call!(with_credential role_revoke_permission),
    "/grpc.health.v1.Health/Check" => Anyone, call!(plain health_check),
    "/grpc.health.v1.Health/Watch" => Anyone, call!(plain_stream watch_health, anonymous_streams),
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_call_of_the_definitions_is_in_the_table() {
        let files = [
            include_str!("../../proto/rpc.proto"),
            include_str!("../../proto/lock.proto"),
            include_str!("../../proto/election.proto"),
            include_str!("../../proto/health.proto"),
        ];
        let (mut package, mut service, mut calls) = ("", "", 0);
        for line in files.iter().flat_map(|file| file.lines()) {
            match line.trim().split([' ', '(', ';']).collect::<Vec<_>>()[..] {
                ["package", name, ..] => package = name,
                ["service", name, ..] => service = name,
                ["rpc", name, ..] => {
                    assert!(by_path(&format!("/{package}.{service}/{name}")).is_some(), "{name} is not served");
                    calls += 1;
                }
                _ => {}
            }
        }
        assert!(calls > 30);
    }
}
