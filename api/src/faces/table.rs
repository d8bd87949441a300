//! The one table of calls, which both faces go through.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use tonic::Status;

use super::items::Shape;
use super::reader::Reader;
use super::writer::Answer;
use crate::calls::service::Service;
use crate::calls::streams::Flow;
use crate::encoding::Outline;
use crate::errors::Error;
use crate::proto::SnapshotRequest;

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
    /// The last argument says whether the client needs a leader.
    pub start: fn(Arc<Service>, Reader, bool) -> Pending,
}

fn outlines<M: Into<Outline> + 'static>(messages: Flow<M>) -> Flow<Outline> {
    messages.map_ok(Into::into).boxed()
}

/// Makes a [`Call`] of the method of `Service` with that name.
macro_rules! call {
    (@ $kind:ident, |$service:ident, $reader:pat_param, $needs_leader:pat_param| $body:expr) => {
        Call { kind: Kind::$kind, start: |$service, $reader, $needs_leader| async move { $body }.boxed() }
    };
    (unary $method:ident) => {
        call!(unary $method, Shape::Flat)
    };
    (unary $method:ident, $shape:expr) => {
        call!(@ Timed, |service, reader, _| {
            let (request, _charge) = reader.only($shape).await?;
            Ok(Answer::One(service.$method(request).await?.into()))
        })
    };
    (waiting $method:ident) => {
        call!(@ Waiting, |service, reader, _| {
            let request = reader.only(Shape::Flat).await?.0;
            Ok(Answer::One(service.$method(request).await?.into()))
        })
    };
    (answers $method:ident) => {
        call!(@ Timed, |service, reader, needs_leader| {
            let answers = service.$method(reader.only(Shape::Flat).await?.0);
            service.open(&service.streams, outlines(answers), needs_leader).map(Answer::Stream)
        })
    };
    (duplex $method:ident, $shape:expr, $places:ident) => {
        call!(@ Duplex, |service, reader, needs_leader| {
            service.open(&service.$places, outlines(service.$method(reader.stream($shape))), needs_leader).map(Answer::Stream)
        })
    };
}

macro_rules! table {
    ($($path:literal $(| $route:literal)* => $call:expr,)*) => {
        /// By gRPC's path.
        pub(super) fn by_path(path: &str) -> Option<Call> {
            match path {
                $($path => Some($call),)*
                _ => None,
            }
        }

        /// By what follows `/v3/` in JSON's.
        pub(super) fn by_route(route: &str) -> Option<Call> {
            match route {
                $($($route => by_path($path),)*)*
                _ => None,
            }
        }
    };
}

table! {
    "/etcdserverpb.KV/Put" | "kv/put" => call!(unary put),
    "/etcdserverpb.KV/Range" | "kv/range" => call!(unary range),
    "/etcdserverpb.KV/DeleteRange" | "kv/deleterange" => call!(unary delete_range),
    "/etcdserverpb.KV/Txn" | "kv/txn" => call!(unary txn, Shape::Txn),
    "/etcdserverpb.KV/Compact" | "kv/compaction" => call!(unary compact),
    "/etcdserverpb.Watch/Watch" | "watch" => call!(duplex watch, Shape::Watch, streams),
    "/etcdserverpb.Lease/LeaseGrant" | "lease/grant" => call!(unary lease_grant),
    "/etcdserverpb.Lease/LeaseRevoke" | "lease/revoke" | "kv/lease/revoke" => call!(unary lease_revoke),
    "/etcdserverpb.Lease/LeaseTimeToLive" | "lease/timetolive" | "kv/lease/timetolive" => call!(unary lease_time_to_live),
    "/etcdserverpb.Lease/LeaseLeases" | "lease/leases" | "kv/lease/leases" => call!(unary lease_leases),
    "/etcdserverpb.Lease/LeaseKeepAlive" | "lease/keepalive" => call!(duplex lease_keep_alive, Shape::Flat, keep_alive_streams),
    "/v3lockpb.Lock/Lock" | "lock/lock" => call!(waiting lock),
    "/v3lockpb.Lock/Unlock" | "lock/unlock" => call!(unary unlock),
    "/v3electionpb.Election/Campaign" | "election/campaign" => call!(waiting campaign),
    "/v3electionpb.Election/Proclaim" | "election/proclaim" => call!(unary proclaim),
    "/v3electionpb.Election/Leader" | "election/leader" => call!(unary leader),
    "/v3electionpb.Election/Resign" | "election/resign" => call!(unary resign),
    "/v3electionpb.Election/Observe" | "election/observe" => call!(answers observe),
    "/etcdserverpb.Cluster/MemberAdd" | "cluster/member/add" => call!(unary member_add),
    "/etcdserverpb.Cluster/MemberRemove" | "cluster/member/remove" => call!(unary member_remove),
    "/etcdserverpb.Cluster/MemberUpdate" | "cluster/member/update" => call!(unary member_update),
    "/etcdserverpb.Cluster/MemberPromote" | "cluster/member/promote" => call!(unary member_promote),
    "/etcdserverpb.Cluster/MemberList" | "cluster/member/list" => call!(unary member_list),
    "/etcdserverpb.Maintenance/Status" | "maintenance/status" => call!(unary status),
    "/etcdserverpb.Maintenance/Survey" | "maintenance/survey" => call!(unary survey),
    "/etcdserverpb.Maintenance/FeatureLevel" | "maintenance/feature-level" => call!(unary feature_level),
    "/etcdserverpb.Maintenance/Alarm" | "maintenance/alarm" => call!(unary alarm),
    "/etcdserverpb.Maintenance/Defragment" | "maintenance/defragment" => call!(unary defragment),
    "/etcdserverpb.Maintenance/Hash" | "maintenance/hash" => call!(unary hash),
    "/etcdserverpb.Maintenance/HashKV" | "maintenance/hashkv" => call!(unary hash_kv),
    "/etcdserverpb.Maintenance/MoveLeader" | "maintenance/transfer-leadership" => call!(unary move_leader),
    "/etcdserverpb.Maintenance/Snapshot" | "maintenance/snapshot" => call!(@ Timed, |service, reader, _| {
        let (SnapshotRequest {}, _) = reader.only(Shape::Flat).await?;
        Ok(Answer::Stream(outlines(service.snapshot().await?.boxed())))
    }),
    "/etcdserverpb.Auth/AuthStatus" | "auth/status" => call!(unary auth_status),
    "/etcdserverpb.Auth/Authenticate" | "auth/authenticate" => call!(@ Timed, |service, _, _| {
        Err(service.refuse(Error::AuthNotEnabled))
    }),
    "/grpc.health.v1.Health/Check" => call!(unary check),
    "/grpc.health.v1.Health/Watch" => call!(answers watch_health),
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
