//! Leases and catching up over links with less bandwidth than the clients' writes need.

use std::time::{Duration, Instant};

use api::client::Tls;
use api::proto::{LeaseClient, LeaseGrantRequest, LeaseTimeToLiveRequest, PutRequest};
use protocol::Mode;
use serde_json::json;
use tokio::task::JoinSet;

use crate::harness::auth::{SHORT_TOKENS, by};
use crate::harness::lease::Lease;
use crate::harness::users::{Login, base64};
use crate::harness::{Cluster, Process, eventually, until};
use crate::namespace::{Direction, isolated};
use crate::{etcdctl, terms};

const MEBIBYTE: usize = 1 << 20;

/// Starts three members, and waits until every link is up. Returns the cluster, its leader and one follower.
async fn three_members() -> (Cluster, usize, usize) {
    let cluster = Cluster::of(3, Mode::Tree).start_voting().await;
    cluster.until_meshed().await;
    let leader = cluster.leader().await;
    let follower = cluster.all_but(leader)[0];
    (cluster, leader, follower)
}

fn put_of(bytes: usize) -> PutRequest {
    PutRequest { key: "bulk".into(), value: vec![7; bytes].into(), ..Default::default() }
}

/// Starts clients that each put large values in a loop, until the result is dropped.
async fn flood(cluster: &Cluster, member: usize, clients: usize, value_bytes: usize) -> JoinSet<()> {
    let (mut tasks, put) = (JoinSet::new(), put_of(value_bytes));
    let committed = cluster.metric(member, "epiraft_commit_index").unwrap();
    for _ in 0..clients {
        let (mut client, put) = (cluster.client(member).await, put.clone());
        tasks.spawn(async move {
            loop {
                if client.0.put(put.clone()).await.is_err() {
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
            }
        });
    }
    cluster.until_counted(member, "epiraft_commit_index", committed + 8.0).await;
    tasks
}

async fn write(cluster: &Cluster, member: usize, values: usize, value_bytes: usize) {
    let mut client = cluster.client(member).await;
    for _ in 0..values {
        client.0.put(put_of(value_bytes)).await.unwrap();
    }
}

async fn lease_at(cluster: &Cluster, member: usize, seconds: i64) -> Lease {
    Lease::grant(cluster.channel(member, &Tls::default()).await, seconds).await
}

/// Starts `etcdctl lease keep-alive`. etcdctl gives up and exits if it gets no answer within the last TTL that it
/// received.
async fn etcdctl_holds(cluster: &Cluster, member: usize, lease: &Lease) -> Process {
    let mut command = etcdctl(&cluster.endpoint(member));
    command.args(["lease", "keep-alive", &format!("{:x}", lease.id)]);
    let mut holder = Process::start(&mut command, &cluster.path("holder.log"));
    holder.prints("keepalived").await;
    holder
}

async fn until_renewed(holder: &mut Process, times: usize) {
    let goal = holder.output().lines().count() + times;
    until("the holder has renewed its lease", async || {
        assert_eq!(holder.status(), None, "the holder gave its lease up");
        holder.output().lines().count() >= goal
    })
    .await;
}

#[test]
fn an_abandoned_lease_ends_on_time_behind_a_busy_uplink() {
    isolated(async |network| {
        let (cluster, leader, _) = three_members().await;
        network.limit_bandwidth(&cluster, leader, Direction::Up, 40).await;
        let _flood = flood(&cluster, leader, 8, MEBIBYTE / 2).await;
        Lease::assert_ends_on_time(cluster.channel(leader, &Tls::default()).await, 10).await;
    });
}

#[test]
fn a_lease_and_a_lock_are_held_at_a_member_whose_log_is_far_behind() {
    isolated(async |network| {
        let (cluster, leader, follower) = three_members().await;
        let lease = lease_at(&cluster, leader, 5).await;
        let mut holder = etcdctl_holds(&cluster, follower, &lease).await;
        let mut lock = cluster.ask(follower, &["lock", "door", "--ttl", "5", "--", "sh", "-c", "echo held; read line"]);
        let mut lock = Process::start(&mut lock, &cluster.path("lock.log"));
        lock.prints("held").await;

        network.limit_bandwidth(&cluster, follower, Direction::Down, 8).await;
        write(&cluster, leader, 20, MEBIBYTE).await;
        let written = cluster.metric(leader, "epiraft_commit_index");
        until_renewed(&mut holder, 5).await;
        assert!(cluster.metric(follower, "epiraft_commit_index") < written, "the follower was not behind for long");
        assert!(lease.has_its_key().await);
        assert_eq!(lock.status(), None, "{}", lock.output());
    });
}

#[test]
fn a_lock_at_a_lagging_member_outlives_its_token_but_is_given_up_after_30_s_unconfirmed() {
    isolated(async |network| {
        let cluster = Cluster::of(3, Mode::Tree).with("auth", SHORT_TOKENS).start_voting().await;
        cluster.enable_auth("bulk").await;
        let leader = cluster.leader().await;
        let follower = cluster.all_but(leader)[0];
        let lock = cluster.ask(follower, &["lock", "door", "--ttl", "4", "--", "sh", "-c", "echo held; read line"]);
        let mut lock = Process::start(&mut by("root", lock), &cluster.path("lock.log"));
        lock.prints("held").await;

        network.limit_bandwidth(&cluster, follower, Direction::Down, 1).await;
        let (root, behind_since) = (Login::none(&cluster, leader), Instant::now());
        for _ in 0..8 {
            let put = json!({ "key": base64("bulk"), "value": base64(&"7".repeat(MEBIBYTE)) });
            root.as_user("root").post("kv/put", put).unwrap();
        }
        assert_eq!(lock.ended().await.code(), Some(75), "{}", lock.output());
        assert!(behind_since.elapsed() > Duration::from_secs(25), "{}", lock.output());
    });
}

#[test]
fn a_lease_is_held_at_a_follower_while_writes_swamp_the_leaders_uplink() {
    isolated(async |network| {
        let (cluster, leader, follower) = three_members().await;
        let lease = lease_at(&cluster, leader, 5).await;
        let mut holder = etcdctl_holds(&cluster, follower, &lease).await;
        network.limit_bandwidth(&cluster, leader, Direction::Up, 150).await;
        let flood = flood(&cluster, leader, 100, MEBIBYTE).await;
        until_renewed(&mut holder, 7).await;
        drop(flood);
        assert!(lease.has_its_key().await);
    });
}

#[test]
fn a_lagging_member_never_reports_more_ttl_than_is_left() {
    isolated(async |network| {
        let (cluster, leader, follower) = three_members().await;
        let at_leader = cluster.channel(leader, &Tls::default()).await;
        let at_follower = cluster.channel(follower, &Tls::default()).await;
        network.limit_bandwidth(&cluster, follower, Direction::Down, 4).await;
        for call in ["keep-alive", "time to live", "grant"] {
            let (lease, mut leases) = (lease_at(&cluster, leader, 3).await, LeaseClient::new(at_follower.clone()));
            write(&cluster, leader, 1, MEBIBYTE).await;
            write(&cluster, leader, usize::from(call == "keep-alive"), MEBIBYTE).await;
            let (id, ttl) = match call {
                "keep-alive" => (lease.id, Lease::with_id(at_follower.clone(), lease.id).seconds_after_renewal().await),
                "grant" => {
                    let granted = leases.lease_grant(LeaseGrantRequest { ttl: 4, id: 0 }).await.unwrap().into_inner();
                    (granted.id, granted.ttl)
                }
                _ => {
                    let left = leases.lease_time_to_live(LeaseTimeToLiveRequest { id: lease.id, keys: false }).await;
                    (lease.id, left.unwrap().get_ref().ttl)
                }
            };
            let (answered, lease) = (Instant::now(), Lease::with_id(at_leader.clone(), id));
            let lasted =
                eventually("the lease ends", async || (!lease.exists().await).then(|| answered.elapsed())).await;
            assert!(ttl as f64 <= lasted.as_secs_f64() + 0.5, "a {call} promised {ttl} s, and {lasted:?} were left");
            assert!(ttl > 0 || call == "time to live", "a {call} was answered with {ttl} s");
            cluster.read(follower, "caught up").await;
        }
    });
}

#[test]
fn a_member_that_catches_up_over_a_thin_link_is_sent_each_byte_about_once() {
    isolated(async |network| {
        let (mut cluster, leader, follower) = three_members().await;
        cluster.kill(&[follower]).await;
        write(&cluster, leader, 60, 100_000).await;
        let written = cluster.metric(leader, "epiraft_commit_index").unwrap();
        network.limit_bandwidth(&cluster, follower, Direction::Down, 5).await;
        cluster.start(follower);
        cluster.until_counted(follower, "epiraft_applied_index", written).await;
        let carried = network.shaped_bytes().await;
        assert!((6_000_000..8_000_000).contains(&carried), "the link carried {carried} bytes");
    });
}

#[test]
fn a_write_that_takes_seconds_to_leave_the_leader_causes_no_election() {
    isolated(async |network| {
        let (cluster, leader, _) = three_members().await;
        let before = terms(&cluster);
        network.limit_bandwidth(&cluster, leader, Direction::Up, 5).await;
        write(&cluster, leader, 1, MEBIBYTE).await;
        cluster.until_serving().await;
        assert_eq!(terms(&cluster), before);
    });
}
