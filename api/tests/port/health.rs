//! gRPC's Health service, with and without a leader.

use epiraft_api::client;
use epiraft_api::proto::health_check_response::ServingStatus;
use epiraft_api::proto::{HealthCheckRequest, HealthClient};

use crate::member::{Kind, Member, with_member};

async fn health(member: &Member) -> ServingStatus {
    HealthClient::new(member.channel().await).check(HealthCheckRequest::default()).await.unwrap().get_ref().status()
}

#[test]
fn a_member_with_a_leader_is_serving() {
    with_member(Kind::Alone, async |member| assert_eq!(health(member).await, ServingStatus::Serving));
}

#[test]
fn health_checks_and_streams_report_that_there_is_no_leader() {
    with_member(Kind::WithoutQuorum, async |member| {
        assert_eq!(health(member).await, ServingStatus::NotServing);
        let refusal = client::watch(member.channel().await, Default::default()).await.err().unwrap();
        assert_eq!(refusal.message(), "etcdserver: no leader");
    });
}
