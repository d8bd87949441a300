//! Members that stall, and disks that are slow.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use api::client::Tls;
use api::proto::{LeaseClient, LeaseKeepAliveRequest, LeaseTimeToLiveRequest};
use futures_util::{StreamExt, stream};
use protocol::Mode;
use rustix::process::Signal;
use serde_json::Value;

use crate::harness::faulty_disk::FaultyDisk;
use crate::harness::lease::Lease;
use crate::harness::{Cluster, DEADLINE, eventually, finish, until, within_deadline};

/// Starts three members whose syncs can be delayed together. Returns the cluster, the disk and the leader.
async fn on_a_faulty_disk() -> (Cluster, FaultyDisk, usize) {
    let (mut cluster, disk) = (Cluster::of(3, Mode::Tree).init().await, FaultyDisk::healthy());
    cluster.all().for_each(|member| cluster.start_on(member, &disk));
    cluster.until_serving().await;
    let leader = cluster.leader().await;
    (cluster, disk, leader)
}

#[tokio::test]
async fn the_time_to_live_allows_for_ticks_that_are_not_committed_yet() {
    let (cluster, disk, leader) = on_a_faulty_disk().await;
    let channel = cluster.channel(leader, &Tls::default()).await;
    let lease = Lease::grant(channel.clone(), 20).await;
    let granted = Instant::now();
    disk.delay_syncs(Duration::from_millis(900));
    for _ in 0..4 {
        tokio::time::sleep(Duration::from_millis(1250)).await;
        let request = LeaseTimeToLiveRequest { id: lease.id, keys: false };
        let ttl = LeaseClient::new(channel.clone()).lease_time_to_live(request).await.unwrap().get_ref().ttl;
        // The countdown starts up to 0.4 s after the grant, and the answer is rounded.
        let most = 21.0 - granted.elapsed().as_secs_f64();
        assert!(ttl > 0 && ttl as f64 <= most, "it answers {ttl} s, where at most {most:.1} s are left");
    }
}

#[tokio::test]
async fn a_lease_that_is_too_short_for_slow_commits_holds_up_no_other_on_its_stream() {
    let (cluster, disk, leader) = on_a_faulty_disk().await;
    let channel = cluster.channel(leader, &Tls::default()).await;
    let (long, short) = (Lease::grant(channel.clone(), 30).await, Lease::grant(channel.clone(), 2).await);
    disk.delay_syncs(Duration::from_millis(1600));
    let requests = stream::iter([short.id, long.id].map(|id| LeaseKeepAliveRequest { id }));
    let mut answers = LeaseClient::new(channel).lease_keep_alive(requests).await.unwrap().into_inner();
    let first = within_deadline("a keep-alive is answered", answers.message()).await.unwrap().unwrap();
    assert!(first.id == long.id && (20..29).contains(&first.ttl), "{first:?}");
}

#[tokio::test]
async fn a_keep_alive_times_out_if_slow_commits_leave_less_than_a_second_of_its_ttl() {
    let (cluster, disk, leader) = on_a_faulty_disk().await;
    let channel = cluster.channel(leader, &Tls::default()).await;
    let lease = Lease::grant(channel.clone(), 2).await;
    // Another stream keeps the lease alive, though it gets no answers either.
    let (mut other, id) = (LeaseClient::new(channel.clone()), lease.id);
    let steady = stream::repeat(LeaseKeepAliveRequest { id }).then(async |request| {
        tokio::time::sleep(Duration::from_millis(200)).await;
        request
    });
    let mut other = other.lease_keep_alive(steady).await.unwrap().into_inner();
    within_deadline("the other stream is answered", other.message()).await.unwrap();
    disk.delay_syncs(Duration::from_millis(1550));
    let requests = stream::iter([LeaseKeepAliveRequest { id: lease.id }]).chain(stream::pending());
    let mut answers = LeaseClient::new(channel).lease_keep_alive(requests).await.unwrap().into_inner();
    let failure = within_deadline("the keep-alive fails", answers.message()).await.unwrap_err();
    assert!(failure.message().contains("timed out"), "{failure:?}");
}

#[tokio::test]
async fn an_abandoned_lease_ends_on_time_while_every_sync_is_slow() {
    let (cluster, disk, leader) = on_a_faulty_disk().await;
    disk.delay_syncs(Duration::from_millis(500));
    let mut client = cluster.client(leader).await;
    let writer = tokio::spawn(async move { while client.put("busy", "yes").await.is_ok() {} });
    Lease::assert_ends_on_time(cluster.channel(leader, &Tls::default()).await, 10).await;
    assert!(!writer.is_finished(), "a write failed");
    writer.abort();
}

/// The followers that have children in the tree, as the leader shows it.
async fn relays(cluster: &Cluster, leader: usize) -> BTreeSet<usize> {
    let (_, output) = finish(&mut cluster.ask(leader, &["status", "--json"]), "").await;
    let status: Value = serde_json::Deserializer::from_str(&output).into_iter().next().unwrap().unwrap();
    let parents = status["members"].as_array().unwrap().iter().filter_map(|member| member["parent"].as_str());
    parents.map(|name| name[1..].parse().unwrap()).filter(|&parent| parent != leader).collect()
}

#[tokio::test]
async fn relays_that_keep_stalling_become_leaves() {
    let mut cluster = Cluster::of(15, Mode::Tree).start_voting().await;
    cluster.until_meshed().await;
    let leader = cluster.leader().await;
    let mut client = cluster.client(leader).await;
    let stalling = eventually("the tree has relays", async || {
        Some(Vec::from_iter(relays(&cluster, leader).await.into_iter().take(2))).filter(|relays| relays.len() == 2)
    })
    .await;
    let writer = tokio::spawn(async move {
        loop {
            let _ = client.put("busy", "yes").await;
            tokio::time::sleep(Duration::from_millis(30)).await;
        }
    });
    let (began, mut leaves_for) = (Instant::now(), 0);
    while leaves_for < 3 {
        assert!(began.elapsed() < DEADLINE / 2, "they still relay");
        for _ in 0..5 {
            cluster.signal(&stalling, Signal::STOP);
            tokio::time::sleep(Duration::from_millis(150)).await;
            cluster.signal(&stalling, Signal::CONT);
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        let relays = relays(&cluster, leader).await;
        leaves_for = if stalling.iter().any(|member| relays.contains(member)) { 0 } else { leaves_for + 1 };
    }
    writer.abort();
}

#[tokio::test]
async fn a_preferred_member_with_a_slow_disk_leads_again_only_after_the_disk_recovers() {
    let (mut cluster, disk) =
        (Cluster::of(3, Mode::Tree).option("--priority=n0=200").init().await, FaultyDisk::healthy());
    cluster.start_on(0, &disk);
    cluster.start_each(&[1, 2]);
    cluster.until_serving().await;
    until("n0 leads", async || cluster.leader().await == 0).await;
    let term = || cluster.metric(1, "epiraft_term").unwrap();
    let (before, mut client) = (term(), cluster.client(1).await);
    disk.delay_syncs(Duration::from_millis(2500));
    for _ in 0..6 {
        let _ = client.put("rare", "write").await;
        tokio::time::sleep(Duration::from_secs(5)).await;
    }
    assert!((1.0..=2.0).contains(&(term() - before)), "there were {} new terms", term() - before);
    disk.delay_syncs(Duration::ZERO);
    until("n0 leads again", async || cluster.leader().await == 0).await;
}
