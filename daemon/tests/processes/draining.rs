//! What clients see while a member shuts down gracefully after SIGTERM.

use std::error::Error;

use api::client::{self, Code, Status, Tls};
use api::proto::watch_request::RequestUnion;
use api::proto::*;
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use protocol::Mode;
use rustix::process::Signal;

use crate::harness::lease::Lease;
use crate::harness::raw_client::{RawClient, framed};
use crate::harness::{Cluster, until, within_deadline};

/// Returns whether the server sent this status. For a broken connection the gRPC client makes up a status, and only
/// such a status has a source.
fn is_from_server(status: &Status) -> bool {
    status.source().is_none()
}

#[tokio::test]
async fn a_stopping_member_sends_goaway_and_finishes_the_call_that_it_has_accepted() {
    let mut cluster = Cluster::of(1, Mode::default()).start().await;
    let mut wire = RawClient::connect(&cluster.endpoint(0)).await;
    let put = framed(&PutRequest { key: "key".into(), value: "taken".into(), ..Default::default() });
    let (call, (first, rest)) = (wire.open("KV/Put"), put.split_at(put.len() / 2));
    wire.send(call, first);
    wire.ping().await.unwrap();

    cluster.signal(&[0], Signal::TERM);
    assert_eq!(wire.goaway().await.unwrap(), 0, "GOAWAY names an error");
    wire.send(call, rest);
    wire.finish(call);
    wire.answer::<PutResponse>(call).await.unwrap();
    wire.until_closed().await;
    assert_eq!(cluster.ended(0).await.0, Some(0));

    cluster.start(0);
    assert_eq!(cluster.read(0, "key").await.as_deref(), Some("taken"));
}

#[tokio::test]
async fn a_stopping_member_ends_its_streams_with_the_code_that_clients_retry() {
    let mut cluster = Cluster::of(1, Mode::default()).start().await;
    let channel = cluster.channel(0, &Tls::default()).await;
    let create = RequestUnion::CreateRequest(WatchCreateRequest { key: "key".into(), ..Default::default() });
    let (_requests, mut events) =
        client::watch(channel.clone(), WatchRequest { request_union: Some(create) }).await.unwrap();
    let requests = stream::iter([LeaseKeepAliveRequest { id: 1 }]).chain(stream::pending());
    let mut renewals = LeaseClient::new(channel).lease_keep_alive(requests).await.unwrap().into_inner();
    assert!(events.message().await.unwrap().is_some() && renewals.message().await.unwrap().is_some());

    cluster.signal(&[0], Signal::TERM);
    let (event, renewal) =
        within_deadline("the streams end", async { tokio::join!(events.message(), renewals.message()) }).await;
    for end in [event.unwrap_err(), renewal.unwrap_err()] {
        assert!(end.code() == Code::Unavailable && is_from_server(&end), "{end:?}");
    }
    assert_eq!(cluster.ended(0).await.0, Some(0));
}

#[tokio::test]
async fn a_stopping_member_fails_none_of_the_writes_that_it_takes() {
    const WRITERS: usize = 32;
    let mut cluster = Cluster::of(3, Mode::default()).start_voting().await;
    for leads in [false, true] {
        let member = (cluster.leader().await + usize::from(!leads)) % 3;
        let client = cluster.client(member).await;
        let writers = (0..WRITERS).map(|writer| {
            let (mut client, key) = (client.clone(), format!("{leads}/{writer}"));
            tokio::spawn(async move {
                let mut acknowledged = 0;
                loop {
                    match client.put(&key, &(acknowledged + 1).to_string()).await {
                        Ok(_) => acknowledged += 1,
                        Err(status) => return (key, acknowledged, status),
                    }
                }
            })
        });
        let writers: Vec<_> = writers.collect();
        let applied = || cluster.metric(member, "epiraft_applied_index").unwrap();
        let before = applied();
        until("the writers are under way", async || applied() > before + 500.0).await;
        assert!(cluster.stop(&[member], Signal::TERM).await[0].success());
        let ends = within_deadline("the writers find the port closed", join_all(writers)).await;

        cluster.start(member);
        cluster.until_voting(member).await;
        for (key, acknowledged, status) in ends.into_iter().map(Result::unwrap) {
            assert!(!is_from_server(&status), "leads: {leads}: {status:?}");
            // The member never accepted the write that failed, so a client could safely retry it at another member.
            let held = cluster.read(member, &key).await.map_or(0, |value| value.parse().unwrap());
            assert_eq!(held, acknowledged, "leads: {leads}: {status:?}");
        }
    }
}

#[tokio::test]
async fn the_time_that_a_lone_member_spends_draining_ends_no_lease() {
    let mut cluster = Cluster::of(1, Mode::default()).start().await;
    // A call that is never finished makes the drain last longer than the lease.
    let mut wire = RawClient::connect(&cluster.endpoint(0)).await;
    wire.open("KV/Put");
    wire.ping().await.unwrap();
    let lease = Lease::grant(cluster.channel(0, &Tls::default()).await, 2).await;
    cluster.stop(&[0], Signal::TERM).await;
    cluster.start(0);
    assert!(cluster.read(0, &lease.id.to_string()).await.is_some());
}
