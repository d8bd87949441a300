//! Who leads, how a leader leaves, and what members report of their links.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use protocol::Mode;
use rustix::process::Signal;

use crate::harness::{Cluster, until};

#[tokio::test]
async fn sigterm_on_the_leader_fails_no_write_at_a_follower() {
    for mode in Mode::ALL {
        let mut cluster = Cluster::of(3, mode).start().await;
        cluster.until_meshed().await;
        let leader = cluster.leader().await;
        let followers = cluster.all_but(leader);
        let (mut client, stopped) = (cluster.client(followers[0]).await, AtomicBool::new(false));
        let write = async {
            for revision in 2.. {
                let last = stopped.load(Ordering::Relaxed);
                assert_eq!(client.put("key", "value").await.unwrap().0, revision, "{mode}");
                if last {
                    break;
                }
            }
        };
        let stop = async {
            until("writes flow", async || cluster.metric(leader, "epiraft_commit_index") > Some(10.0)).await;
            assert!(cluster.stop(&[leader], Signal::TERM).await[0].success(), "{mode}");
            // A new leader exists already. Without a leadership transfer, the election timeout would still be running.
            assert_eq!(cluster.total("epiraft_is_leader"), 1.0, "{mode}");
            stopped.store(true, Ordering::Relaxed);
        };
        tokio::join!(write, stop);
    }
}

/// The election timeout is longer than any wait of this test, so only fast failover can find a new leader.
#[tokio::test]
async fn a_killed_or_frozen_leader_is_replaced_without_the_election_timeout() {
    for signal in [Signal::KILL, Signal::STOP] {
        let mut cluster = Cluster::of(3, Mode::Tree).start_voting().await;
        for member in cluster.all() {
            cluster.edit_config(
                member,
                "[replication]",
                "[replication]\nelection_timeout = '1h'\nfast_failover = true",
            );
            assert!(cluster.stop(&[member], Signal::TERM).await[0].success());
            cluster.start(member);
            cluster.until_serving().await;
            cluster.until_meshed().await;
        }
        let leader = cluster.leader().await;
        let mut client = cluster.client(cluster.all_but(leader)[0]).await;
        cluster.signal(&[leader], signal);
        until("a follower takes a write", async || client.put("key", "value").await.is_ok()).await;
    }
}

#[tokio::test]
async fn the_running_member_of_highest_priority_leads_and_priority_never_cannot() {
    let builder = Cluster::of(5, Mode::Tree).option("--priority=n0,n1,n2=never").option("--priority=n4=200");
    let mut cluster = builder.start().await;
    until("the preferred member leads", async || cluster.leader().await == 4).await;
    cluster.kill(&[4]).await;
    assert_eq!(cluster.leader().await, 3);
    cluster.start(4);
    until("it leads again", async || cluster.leader().await == 4).await;

    // The three remaining members are a majority, so only their priority `never` keeps them from electing a leader.
    cluster.kill(&[3, 4]).await;
    until("they know no leader", async || cluster.total("epiraft_has_leader") == 0.0).await;
    assert!(cluster.client(0).await.put("key", "value").await.is_err());
    cluster.start(3);
    cluster.until_serving().await;
    assert_eq!([0, 1, 2].map(|member| cluster.metric(member, "epiraft_elections_total")), [Some(0.0); 3]);
}

#[tokio::test]
async fn a_killed_peer_shows_in_the_metrics_until_it_is_back() {
    let mut cluster = Cluster::of(3, Mode::Tree).start().await;
    cluster.until_meshed().await;
    let leader = cluster.leader().await;
    let peer = cluster.all_but(leader)[0];
    let [round_trip, lag] =
        ["peer_round_trip_seconds", "member_lag_entries"].map(|name| format!("epiraft_{name}{{peer=\"n{peer}\"}}"));
    assert!(cluster.metric(leader, &round_trip) > Some(0.0));

    cluster.kill(&[peer]).await;
    cluster.client(leader).await.put("key", "value").await.unwrap();
    until("it is unreachable", async || cluster.metric(leader, "epiraft_unreachable_peers") == Some(1.0)).await;
    assert_eq!(cluster.metric(leader, &round_trip), None);
    until("it lags", async || cluster.metric(leader, &lag) >= Some(1.0)).await;

    cluster.start(peer);
    until("it has caught up", async || cluster.metric(leader, &lag) == Some(0.0)).await;
    cluster.until_meshed().await;
}

#[tokio::test]
async fn a_killed_peer_is_linked_again_before_any_timeout() {
    let mut cluster = Cluster::of(3, Mode::Tree).with("replication", r#"link_timeout = "1m""#).start().await;
    let peer = cluster.all_but(cluster.leader().await)[0];
    cluster.kill(&[peer]).await;
    cluster.start(peer);
    let mut client = cluster.client(peer).await;
    let since = Instant::now();
    cluster.until_meshed().await;
    until("it serves", async || client.put("key", "value").await.is_ok()).await;
    // The peers had not noticed that the old links were dead, and `link_timeout` would have taken a minute to tell
    // them.
    assert!(since.elapsed() < Duration::from_secs(10), "{:?}", since.elapsed());
}
