//! The gRPC face of the service.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt};
use tonic::codegen::Service as _;
use tonic::{Request, Response, Status, Streaming};

use crate::budget::{Metered, Tab};
use crate::calls::download::Download;
use crate::calls::service::Service;
use crate::calls::streams::{Flow, wants_leader};
use crate::errors::Error;
use crate::faces::router::Answer;
use crate::proto::*;

pub(crate) async fn answer(service: &Arc<Service>, mut request: hyper::Request<Metered>) -> Result<Answer, Status> {
    service.check_leader(request.headers())?;
    if matches!(request.uri().path(), "/etcdserverpb.Watch/Watch" | "/etcdserverpb.Lease/LeaseKeepAlive") {
        let tab = request.body_mut().open_tab();
        request.extensions_mut().insert(tab);
    }
    macro_rules! hand_to {
        ($server:ty) => {
            <$server>::new(service.clone()).max_decoding_message_size(service.limits.grpc_message_bytes()).call(request)
        };
    }
    let path = request.uri().path();
    let call = match path.rsplit_once('/').unwrap_or_default() {
        ("/etcdserverpb.KV", _) => hand_to!(kv_server::KvServer<_>),
        ("/etcdserverpb.Watch", _) => hand_to!(watch_server::WatchServer<_>),
        ("/etcdserverpb.Lease", _) => hand_to!(lease_server::LeaseServer<_>),
        ("/etcdserverpb.Cluster", _) => hand_to!(cluster_server::ClusterServer<_>),
        ("/etcdserverpb.Maintenance", method) if method != "Downgrade" => {
            hand_to!(maintenance_server::MaintenanceServer<_>)
        }
        ("/etcdserverpb.Auth", "AuthStatus") => hand_to!(auth_server::AuthServer<_>),
        ("/etcdserverpb.Auth", "Authenticate") => return Err(service.refuse(Error::AuthNotEnabled)),
        ("/v3lockpb.Lock", _) => hand_to!(lock_server::LockServer<_>),
        ("/v3electionpb.Election", _) => hand_to!(election_server::ElectionServer<_>),
        ("/grpc.health.v1.Health", _) => hand_to!(health_server::HealthServer<_>),
        _ => return Err(service.refuse_unknown(path)),
    };
    let Ok(response) = call.await;
    Ok(response)
}

type Reply<Message> = Result<Response<Message>, Status>;

/// Opens the stream that `call` makes of a request.
fn open<In, Out: Send + 'static>(
    service: &Service,
    request: Request<In>,
    call: impl FnOnce(Request<In>) -> Flow<Out>,
) -> Reply<Flow<Out>> {
    let needs_leader = wants_leader(request.metadata().as_ref());
    service.open(call(request), needs_leader).map(Response::new)
}

fn messages<Message: 'static>(request: Request<Streaming<Message>>) -> Flow<Message> {
    let tab = request.extensions().get::<Arc<Tab>>().cloned();
    request.into_inner().inspect_ok(move |_| tab.iter().for_each(|tab| tab.settle())).boxed()
}

/// Implements a generated trait. Each listed call goes to the method of `Service` with the same name.
macro_rules! serve {
    ($server:path { $($call:ident($request:ty) -> $response:ty;)* } $($streams:tt)*) => {
        #[tonic::async_trait]
        impl $server for Arc<Service> {
            $(async fn $call(&self, request: Request<$request>) -> Reply<$response> {
                Service::$call(self, request.into_inner()).await.map(Response::new)
            })*
            $($streams)*
        }
    };
}

serve! {
    kv_server::Kv {
        range(RangeRequest) -> RangeResponse;
        put(PutRequest) -> PutResponse;
        delete_range(DeleteRangeRequest) -> DeleteRangeResponse;
        txn(TxnRequest) -> TxnResponse;
        compact(CompactionRequest) -> CompactionResponse;
    }
}

serve! {
    watch_server::Watch {}

    type WatchStream = Flow<WatchResponse>;

    async fn watch(&self, request: Request<Streaming<WatchRequest>>) -> Reply<Self::WatchStream> {
        open(self, request, |request| Service::watch(self, messages(request)))
    }
}

serve! {
    lease_server::Lease {
        lease_grant(LeaseGrantRequest) -> LeaseGrantResponse;
        lease_revoke(LeaseRevokeRequest) -> LeaseRevokeResponse;
        lease_time_to_live(LeaseTimeToLiveRequest) -> LeaseTimeToLiveResponse;
        lease_leases(LeaseLeasesRequest) -> LeaseLeasesResponse;
    }

    type LeaseKeepAliveStream = Flow<LeaseKeepAliveResponse>;

    async fn lease_keep_alive(
        &self,
        request: Request<Streaming<LeaseKeepAliveRequest>>,
    ) -> Reply<Self::LeaseKeepAliveStream> {
        open(self, request, |request| Service::lease_keep_alive(self, messages(request)))
    }
}

serve! {
    cluster_server::Cluster {
        member_add(MemberAddRequest) -> MemberAddResponse;
        member_remove(MemberRemoveRequest) -> MemberRemoveResponse;
        member_update(MemberUpdateRequest) -> MemberUpdateResponse;
        member_promote(MemberPromoteRequest) -> MemberPromoteResponse;
        member_list(MemberListRequest) -> MemberListResponse;
    }
}

serve! {
    maintenance_server::Maintenance {
        status(StatusRequest) -> StatusResponse;
        survey(SurveyRequest) -> SurveyResponse;
        feature_level(FeatureLevelRequest) -> FeatureLevelResponse;
        alarm(AlarmRequest) -> AlarmResponse;
        defragment(DefragmentRequest) -> DefragmentResponse;
        hash(HashRequest) -> HashResponse;
        hash_kv(HashKvRequest) -> HashKvResponse;
        move_leader(MoveLeaderRequest) -> MoveLeaderResponse;
    }

    type SnapshotStream = Download;

    async fn snapshot(&self, _: Request<SnapshotRequest>) -> Reply<Download> {
        Service::snapshot(self).await.map(Response::new)
    }
}

serve! {
    auth_server::Auth {
        auth_status(AuthStatusRequest) -> AuthStatusResponse;
    }
}

serve! {
    lock_server::Lock {
        lock(LockRequest) -> LockResponse;
        unlock(UnlockRequest) -> UnlockResponse;
    }
}

serve! {
    election_server::Election {
        campaign(CampaignRequest) -> CampaignResponse;
        proclaim(ProclaimRequest) -> ProclaimResponse;
        leader(LeaderRequest) -> LeaderResponse;
        resign(ResignRequest) -> ResignResponse;
    }

    type ObserveStream = Flow<LeaderResponse>;

    async fn observe(&self, request: Request<LeaderRequest>) -> Reply<Self::ObserveStream> {
        open(self, request, |request| Service::observe(self, request.into_inner()))
    }
}

serve! {
    health_server::Health {
        check(HealthCheckRequest) -> HealthCheckResponse;
    }

    type WatchStream = Flow<HealthCheckResponse>;

    async fn watch(&self, request: Request<HealthCheckRequest>) -> Reply<Self::WatchStream> {
        open(self, request, |request| self.watch_health(request.get_ref()))
    }
}
