//! The one table of calls, which both faces go through. A call that is not here is not served, and each one here
//! says who may make it.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use tonic::Status;

use super::items::Shape;
use super::reader::Reader;
use super::writer::Answer;
use crate::access::pass::Pass;
use crate::calls::gate::Rule::{self, Anyone, LeaseHolder, Root, RootByQuorum, User};
use crate::calls::needs::NamesKeys;
use crate::calls::service::Service;
use crate::calls::streams::{Extent, Flow};
use crate::encoding::Outline;
use crate::proto::{CampaignRequest, LeaderRequest, LockRequest, RangeRequest, SnapshotRequest};

type Pending = BoxFuture<'static, Result<Answer, Status>>;

/// How a call is admitted.
#[derive(Clone, Copy)]
pub(super) enum Kind {
    /// It counts as in progress, and has a deadline, until its answer begins.
    Timed,
    /// It waits for another client, so it has no deadline, and counts as a stream.
    Waiting,
    /// Its answer begins at once, and is admitted as a stream.
    Duplex,
}

#[derive(Clone, Copy)]
pub(super) struct Call {
    pub kind: Kind,
    pub start: fn(Arc<Service>, Reader, Admitted) -> Pending,
}

/// What the head of a request said.
pub(super) struct Admitted {
    pub pass: Pass,
    pub rule: Rule,
    pub needs_leader: bool,
}

fn outlines<M: Into<Outline> + 'static>(messages: Flow<M>) -> Flow<Outline> {
    messages.map_ok(Into::into).boxed()
}

/// Makes a [`Call`] of the method of `Service` with that name. The first word says what checks it beyond its [`Rule`]:
///
/// - `plain`, `answers`: nothing, as it touches no keys. The rule is confirmed once the request has arrived.
/// - `reads`, `observes`, `waits`: the keys that its request [names](NamesKeys) are checked here, until it has its answer.
/// - `with_credential`, `duplex`: the method gets the pass. Without that it could put nothing in the log while auth is on.
/// - `open`: as `with_credential`, but while it waits it holds none of the budget for requests, which is the users'.
macro_rules! call {
    (@ $kind:ident, |$service:ident, $reader:pat_param, $admitted:pat_param| $body:expr) => {
        Call { kind: Kind::$kind, start: |$service, $reader, $admitted| async move { $body }.boxed() }
    };
    (plain $method:ident) => {
        call!(@ Timed, |service, reader, Admitted { pass, rule, .. }| {
            let request = reader.only(Shape::Flat).await?.0;
            service.confirm(&pass, rule).await.map_err(|error| service.refuse(error))?;
            Ok(Answer::One(service.$method(request).await?.into()))
        })
    };
    (with_credential $method:ident) => {
        call!(with_credential $method, Shape::Flat)
    };
    (with_credential $method:ident, $shape:expr) => {
        call!(@ Timed, |service, reader, Admitted { pass, .. }| {
            let (request, _charge) = reader.only($shape).await?;
            Ok(Answer::One(service.$method(&pass, request).await?.into()))
        })
    };
    (anonymous $method:ident) => {
        call!(@ Timed, |service, reader, Admitted { pass, .. }| {
            let request = reader.only(Shape::Flat).await?.0;
            Ok(Answer::One(service.$method(&pass, request).await?.into()))
        })
    };
    (reads $method:ident, $request:ty) => {
        call!(@ Timed, |service, reader, Admitted { pass, .. }| {
            let (request, _charge) = reader.only::<$request>(Shape::Flat).await?;
            let need = request.need();
            service.authorize(&pass, &need).await.map_err(|error| service.refuse(error))?;
            let answer = service.$method(request).await;
            // What it read may be from after a revocation.
            service.authorize(&pass, &need).await.map_err(|error| service.refuse(error))?;
            Ok(Answer::One(answer?.into()))
        })
    };
    (waits $method:ident, $request:ty) => {
        call!(@ Waiting, |service, reader, Admitted { pass, .. }| {
            let request = reader.only::<$request>(Shape::Flat).await?.0;
            let need = request.need();
            service.authorize(&pass, &need).await.map_err(|error| service.refuse(error))?;
            tokio::select! {
                biased;
                error = service.clone().until_denied(pass.clone(), need) => Err(service.refuse(error)),
                answer = service.$method(&pass, request) => Ok(Answer::One(answer?.into())),
            }
        })
    };
    (observes $method:ident, $request:ty, $extent:ident) => {
        call!(@ Timed, |service, reader, Admitted { pass, needs_leader, .. }| {
            let request = reader.only::<$request>(Shape::Flat).await?.0;
            let need = request.need();
            service.authorize(&pass, &need).await.map_err(|error| service.refuse(error))?;
            let answers = service.while_allowed(service.$method(request), pass, need);
            service.open(&service.streams, answers, Extent::$extent, needs_leader).map(Answer::Stream)
        })
    };
    (answers $method:ident, $permits:ident) => {
        call!(@ Timed, |service, reader, Admitted { pass, rule, needs_leader }| {
            let request = reader.only(Shape::Flat).await?.0;
            service.confirm(&pass, rule).await.map_err(|error| service.refuse(error))?;
            let answers = service.$method(request);
            service.open(&service.$permits, outlines(answers), Extent::Endless, needs_leader).map(Answer::Stream)
        })
    };
    (duplex $method:ident, $shape:expr, $permits:ident) => {
        call!(@ Duplex, |service, reader, Admitted { pass, needs_leader, .. }| {
            let answers = service.$method(pass, reader.stream($shape));
            service.open(&service.$permits, outlines(answers), Extent::Endless, needs_leader).map(Answer::Stream)
        })
    };
}

macro_rules! table {
    ($($path:literal $(| $route:literal)* => $rule:ident, $call:expr,)*) => {
        /// By gRPC's path.
        pub(super) fn by_path(path: &str) -> Option<(Rule, Call)> {
            match path {
                $($path => Some(($rule, $call)),)*
                _ => None,
            }
        }

        /// By what follows `/v3/` in JSON's.
        pub(super) fn by_route(route: &str) -> Option<(Rule, Call)> {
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
    "/etcdserverpb.Maintenance/Snapshot" | "maintenance/snapshot" => Root, call!(@ Timed, |service, reader, Admitted { pass, .. }| {
        let (SnapshotRequest {}, _) = reader.only(Shape::Flat).await?;
        Ok(Answer::Stream(outlines(service.snapshot(&pass).await?.boxed())))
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
    "/grpc.health.v1.Health/Check" => Anyone, call!(plain check),
    "/grpc.health.v1.Health/Watch" => Anyone, call!(answers watch_health, open_streams),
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
