//! The gRPC face of the service.

use std::sync::Arc;

use tonic::codegen::Service as _;
use tonic::{Request, Response, Status};

use crate::budget::Metered;
use crate::download::Download;
use crate::errors::Error;
use crate::limits::GRPC_MESSAGE_BYTES;
use crate::proto::cluster_server::{Cluster, ClusterServer};
use crate::proto::kv_server::{Kv, KvServer};
use crate::proto::maintenance_server::{Maintenance, MaintenanceServer};
use crate::proto::{
    CompactionRequest, CompactionResponse, DeleteRangeRequest, DeleteRangeResponse, MemberAddRequest,
    MemberAddResponse, MemberListRequest, MemberListResponse, MemberPromoteRequest, MemberPromoteResponse,
    MemberRemoveRequest, MemberRemoveResponse, MemberUpdateRequest, MemberUpdateResponse, PutRequest, PutResponse,
    RangeRequest, RangeResponse, SnapshotRequest, StatusRequest, StatusResponse,
};
use crate::router::Answer;
use crate::service::Service;

pub(crate) async fn answer(service: &Arc<Service>, request: hyper::Request<Metered>) -> Result<Answer, Status> {
    // A client sends this when it would sooner try another member than wait for an election.
    let needs_leader = request.headers().get("hasleader").is_some_and(|value| value == "true");
    if needs_leader && service.node.status().leader.is_none() {
        return Err(service.refuse(Error::NoLeader));
    }
    macro_rules! hand_to {
        ($server:ident) => {
            $server::from_arc(service.clone()).max_decoding_message_size(GRPC_MESSAGE_BYTES).call(request)
        };
    }
    let call = match request.uri().path() {
        "/etcdserverpb.KV/Put"
        | "/etcdserverpb.KV/Range"
        | "/etcdserverpb.KV/DeleteRange"
        | "/etcdserverpb.KV/Compact" => hand_to!(KvServer),
        "/etcdserverpb.Cluster/MemberList"
        | "/etcdserverpb.Cluster/MemberAdd"
        | "/etcdserverpb.Cluster/MemberRemove"
        | "/etcdserverpb.Cluster/MemberUpdate"
        | "/etcdserverpb.Cluster/MemberPromote" => hand_to!(ClusterServer),
        "/etcdserverpb.Maintenance/Status" | "/etcdserverpb.Maintenance/Snapshot" => hand_to!(MaintenanceServer),
        path => return Err(service.refuse_unknown(path)),
    };
    let Ok(response) = call.await;
    Ok(response)
}

type Reply<Message> = Result<Response<Message>, Status>;

#[tonic::async_trait]
impl Kv for Service {
    async fn range(&self, request: Request<RangeRequest>) -> Reply<RangeResponse> {
        Service::range(self, request.into_inner()).await.map(Response::new)
    }

    async fn put(&self, request: Request<PutRequest>) -> Reply<PutResponse> {
        Service::put(self, request.into_inner()).await.map(Response::new)
    }

    async fn compact(&self, request: Request<CompactionRequest>) -> Reply<CompactionResponse> {
        Service::compact(self, request.into_inner()).await.map(Response::new)
    }

    async fn delete_range(&self, request: Request<DeleteRangeRequest>) -> Reply<DeleteRangeResponse> {
        Service::delete_range(self, request.into_inner()).await.map(Response::new)
    }
}

#[tonic::async_trait]
impl Cluster for Service {
    async fn member_add(&self, request: Request<MemberAddRequest>) -> Reply<MemberAddResponse> {
        Service::member_add(self, request.into_inner()).await.map(Response::new)
    }

    async fn member_remove(&self, request: Request<MemberRemoveRequest>) -> Reply<MemberRemoveResponse> {
        Service::member_remove(self, request.into_inner()).await.map(Response::new)
    }

    async fn member_update(&self, request: Request<MemberUpdateRequest>) -> Reply<MemberUpdateResponse> {
        Service::member_update(self, request.into_inner()).await.map(Response::new)
    }

    async fn member_promote(&self, request: Request<MemberPromoteRequest>) -> Reply<MemberPromoteResponse> {
        Service::member_promote(self, request.into_inner()).await.map(Response::new)
    }

    async fn member_list(&self, request: Request<MemberListRequest>) -> Reply<MemberListResponse> {
        Service::member_list(self, request.into_inner()).await.map(Response::new)
    }
}

#[tonic::async_trait]
impl Maintenance for Service {
    type SnapshotStream = Download;

    async fn snapshot(&self, _: Request<SnapshotRequest>) -> Reply<Download> {
        Service::snapshot(self).await.map(Response::new)
    }

    async fn status(&self, _: Request<StatusRequest>) -> Reply<StatusResponse> {
        Ok(Response::new(Service::status(self)))
    }
}
