//! The messages and gRPC clients that `build.rs` generates from the files in `proto/`, exported in one namespace.
//!
//! This module holds the protobuf package `etcdserverpb`, which has most of the messages. The other packages are
//! submodules. When you add a message to one of those packages, also add it to the `pub use` lists below.

#![allow(clippy::all, reason = "generated code")]

pub use auth_client::AuthClient;
pub use authpb::permission::Type as PermissionType;
pub use authpb::{Permission, UserAddOptions};
pub use cluster_client::ClusterClient;
pub use health::health_client::HealthClient;
pub use health::{HealthCheckRequest, HealthCheckResponse, health_check_response};
pub use kv_client::KvClient;
pub use lease_client::LeaseClient;
pub use maintenance_client::MaintenanceClient;
pub use mvccpb::event::EventType;
pub use mvccpb::{Event, KeyValue};
pub use v3electionpb::election_client::ElectionClient;
pub use v3electionpb::{
    CampaignRequest, CampaignResponse, LeaderKey, LeaderRequest, LeaderResponse, ProclaimRequest, ProclaimResponse,
    ResignRequest, ResignResponse,
};
pub use v3lockpb::lock_client::LockClient;
pub use v3lockpb::{LockRequest, LockResponse, UnlockRequest, UnlockResponse};
pub use watch_client::WatchClient;

// The code of the child packages refers to this module as `super::etcdserverpb`.
use crate::proto as etcdserverpb;

include!(concat!(env!("OUT_DIR"), "/etcdserverpb.rs"));
include!(concat!(env!("OUT_DIR"), "/etcdserverpb.serde.rs"));

macro_rules! packages {
    ($($module:ident: $package:literal;)+) => {$(
        pub(crate) mod $module {
            include!(concat!(env!("OUT_DIR"), "/", $package, ".rs"));
            include!(concat!(env!("OUT_DIR"), "/", $package, ".serde.rs"));
        }
    )+};
}

packages! {
    authpb: "authpb";
    mvccpb: "mvccpb";
    v3lockpb: "v3lockpb";
    v3electionpb: "v3electionpb";
    health: "grpc.health.v1";
}
