//! Emptied folders and removed members, where the old release is involved too.

use std::fs;

use protocol::Mode;
use rustix::process::Signal;

use super::releases::FIRST;
use crate::harness::{Cluster, finish, succeeds, throughout, until};

async fn old_cluster(size: usize) -> Cluster {
    Cluster::of(size, Mode::Tree).founded_by(&FIRST.binary()).start_voting().await
}

async fn start_old(cluster: &mut Cluster, member: usize) {
    cluster.start_as(member, &mut cluster.run_command_of(&FIRST.binary(), member));
    cluster.until_voting(member).await;
}

async fn kill_and_empty(cluster: &mut Cluster, member: usize) {
    cluster.kill(&[member]).await;
    fs::remove_dir_all(cluster.data(member)).unwrap();
}

/// The old release writes no served marker, so a sole founder that is upgraded by rebuilding its machine founds a
/// second cluster incarnation.
#[tokio::test]
async fn a_sole_founder_that_is_rebuilt_half_way_never_mixes_with_the_old_cluster_incarnation() {
    let mut cluster = old_cluster(1).await;
    for _ in 0..2 {
        let newcomer = cluster.add(0, &[]).await;
        start_old(&mut cluster, newcomer).await;
    }
    for _ in 0..20 {
        cluster.client(1).await.put("first", "yes").await.unwrap();
    }
    kill_and_empty(&mut cluster, 0).await;
    cluster.until_serving().await;
    cluster.signal(&[1, 2], Signal::STOP);
    cluster.start(0);
    cluster.read(0, "ready").await;
    cluster.client(0).await.put("second", "yes").await.unwrap();

    cluster.signal(&[1, 2], Signal::CONT);
    cluster.until_status_fails(0, "two histories").await;
    throughout(async || {
        for (member, own, foreign) in [(0, "second", "first"), (1, "first", "second")] {
            assert!(cluster.read(member, own).await.is_some() && cluster.read(member, foreign).await.is_none());
        }
    })
    .await;
}

#[tokio::test]
async fn an_emptied_member_that_ran_the_old_binary_too_late_rejoins_with_the_new_one() {
    let mut cluster = old_cluster(3).await;
    cluster.client(0).await.put("key", "kept").await.unwrap();
    cluster.kill(&[0, 1, 2]).await;
    cluster.start_each(&[0, 1, 2]);
    for member in cluster.all() {
        cluster.until_counted(member, "epiraft_feature_level", 2.0).await;
    }
    kill_and_empty(&mut cluster, 2).await;
    cluster.start_as(2, &mut cluster.run_command_of(&FIRST.binary(), 2));
    cluster.stays_leaderless(&[2]).await;

    cluster.kill(&[2]).await;
    cluster.start(2);
    assert_eq!(cluster.read(2, "key").await.as_deref(), Some("kept"));
    cluster.assert_vote_counts(2, 0).await;
}

/// The removed member shares no folder id with the current members, so it could be mistaken for a member of another
/// cluster incarnation.
#[tokio::test]
async fn a_member_that_was_removed_long_before_the_upgrade_stops_and_raises_no_alarm() {
    let mut cluster = old_cluster(3).await;
    cluster.kill(&[2]).await;
    cluster.until_serving().await;
    succeeds(&mut cluster.ask(0, &["member", "remove", "n2"])).await;
    let newcomer = cluster.add(0, &[]).await;
    start_old(&mut cluster, newcomer).await;
    for member in [0, 1] {
        kill_and_empty(&mut cluster, member).await;
        start_old(&mut cluster, member).await;
    }
    let members = cluster.running();
    cluster.kill(&members).await;
    cluster.start_each(&members);
    cluster.until_counted(0, "epiraft_feature_level", 2.0).await;

    cluster.start(2);
    cluster.until_halted(2, "removed").await;
    until("all is well", async || finish(&mut cluster.ask(0, &["status"]), "").await.0 == Some(0)).await;
    members.iter().for_each(|&member| assert!(!cluster.log(member).contains("another history")));
}
