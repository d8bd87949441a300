//! The messages and gRPC clients that `build.rs` generates from the files in `proto/`, exported in one namespace. A
//! message that is added to those files must be added to the lists here too.

pub use authpb::permission::Type as PermissionType;
pub use authpb::{Permission, UserAddOptions};
pub use etcdserverpb::auth_client::AuthClient;
pub use etcdserverpb::cluster_client::ClusterClient;
pub use etcdserverpb::kv_client::KvClient;
pub use etcdserverpb::lease_client::LeaseClient;
pub use etcdserverpb::maintenance_client::MaintenanceClient;
pub use etcdserverpb::watch_client::WatchClient;
pub use etcdserverpb::{
    AlarmMember, AlarmRequest, AlarmResponse, AlarmType, AuthDisableRequest, AuthDisableResponse, AuthEnableRequest,
    AuthEnableResponse, AuthRevokeTokensRequest, AuthRevokeTokensResponse, AuthRoleAddRequest, AuthRoleAddResponse,
    AuthRoleDeleteRequest, AuthRoleDeleteResponse, AuthRoleGetRequest, AuthRoleGetResponse,
    AuthRoleGrantPermissionRequest, AuthRoleGrantPermissionResponse, AuthRoleListRequest, AuthRoleListResponse,
    AuthRoleRevokePermissionRequest, AuthRoleRevokePermissionResponse, AuthStatusRequest, AuthStatusResponse,
    AuthUserAddRequest, AuthUserAddResponse, AuthUserChangePasswordRequest, AuthUserChangePasswordResponse,
    AuthUserDeleteRequest, AuthUserDeleteResponse, AuthUserGetRequest, AuthUserGetResponse, AuthUserGrantRoleRequest,
    AuthUserGrantRoleResponse, AuthUserListRequest, AuthUserListResponse, AuthUserRevokeRoleRequest,
    AuthUserRevokeRoleResponse, AuthenticateRequest, AuthenticateResponse, CompactionRequest, CompactionResponse,
    Compare, DefragmentRequest, DefragmentResponse, DeleteRangeRequest, DeleteRangeResponse, DowngradeInfo,
    FeatureLevelRequest, FeatureLevelResponse, HashKvRequest, HashKvResponse, HashRequest, HashResponse,
    LeaseGrantRequest, LeaseGrantResponse, LeaseKeepAliveRequest, LeaseKeepAliveResponse, LeaseLeasesRequest,
    LeaseLeasesResponse, LeaseRevokeRequest, LeaseRevokeResponse, LeaseStatus, LeaseTimeToLiveRequest,
    LeaseTimeToLiveResponse, Member, MemberAddRequest, MemberAddResponse, MemberListRequest, MemberListResponse,
    MemberPromoteRequest, MemberPromoteResponse, MemberRemoveRequest, MemberRemoveResponse, MemberUpdateRequest,
    MemberUpdateResponse, MoveLeaderRequest, MoveLeaderResponse, PutRequest, PutResponse, RangeRequest, RangeResponse,
    RangeStreamResponse, RequestOp, ResponseHeader, ResponseOp, SnapshotRequest, SnapshotResponse, StatusRequest,
    StatusResponse, SurveyRequest, SurveyResponse, SurveyedMember, TxnRequest, TxnResponse, WatchCancelRequest,
    WatchCreateRequest, WatchProgressRequest, WatchRequest, WatchResponse, alarm_request, compare, range_request,
    request_op, response_op, watch_create_request, watch_request,
};
pub use health::health_client::HealthClient;
pub use health::{HealthCheckRequest, HealthCheckResponse, health_check_response};
pub use mvccpb::event::EventType;
pub use mvccpb::{Event, KeyValue};
pub use v3electionpb::election_client::ElectionClient;
pub use v3electionpb::{
    CampaignRequest, CampaignResponse, LeaderKey, LeaderRequest, LeaderResponse, ProclaimRequest, ProclaimResponse,
    ResignRequest, ResignResponse,
};
pub use v3lockpb::lock_client::LockClient;
pub use v3lockpb::{LockRequest, LockResponse, UnlockRequest, UnlockResponse};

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
