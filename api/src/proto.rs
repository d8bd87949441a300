//! The messages and clients that are generated from `proto/`.

pub use authpb::permission::Type as PermissionType;
pub use authpb::{Permission, UserAddOptions};
pub use etcdserverpb::auth_client::AuthClient;
pub use etcdserverpb::cluster_client::ClusterClient;
pub use etcdserverpb::kv_client::KvClient;
pub use etcdserverpb::lease_client::LeaseClient;
pub use etcdserverpb::maintenance_client::MaintenanceClient;
pub use etcdserverpb::watch_client::WatchClient;
pub use etcdserverpb::*;
pub use health::health_client::HealthClient;
pub use health::*;
pub use mvccpb::event::EventType;
pub use mvccpb::{Event, KeyValue};
pub use v3electionpb::election_client::ElectionClient;
pub use v3electionpb::*;
pub use v3lockpb::lock_client::LockClient;
pub use v3lockpb::*;

macro_rules! generated {
    ($($module:ident: $($file:literal),+;)+) => {$(
        #[allow(clippy::all, reason = "generated code")]
        mod $module {
            $(include!(concat!(env!("OUT_DIR"), "/", $file, ".rs"));)+
        }
    )+};
}

generated! {
    authpb: "authpb", "authpb.serde";
    etcdserverpb: "etcdserverpb", "etcdserverpb.serde";
    mvccpb: "mvccpb", "mvccpb.serde";
    v3lockpb: "v3lockpb", "v3lockpb.serde";
    v3electionpb: "v3electionpb", "v3electionpb.serde";
    health: "grpc.health.v1", "grpc.health.v1.serde";
}
