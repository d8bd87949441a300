//! Which members may found a cluster, and what happens if two cluster incarnations exist nonetheless.

use std::fs;
use std::process::Command;

use protocol::Mode;
use rustix::process::Signal;

use crate::harness::folders::{copy, files, served_markers, set_aside};
use crate::harness::{Cluster, succeeds};

fn empty(cluster: &Cluster, members: &[usize]) {
    members.iter().for_each(|member| fs::remove_dir_all(cluster.data(*member)).unwrap());
}

/// Starts a cluster that n0 founds alone and that then grows to three, so n0's config file lists no other member. A
/// copy of n0's files from before its first start is kept in the folder `first`.
async fn grown_from_one() -> Cluster {
    let mut cluster = Cluster::of(1, Mode::Tree).init().await;
    copy(&cluster.home(0), &cluster.path("first"));
    cluster.start(0);
    cluster.until_serving().await;
    for _ in 0..2 {
        let newcomer = cluster.add(0, &[]).await;
        cluster.start(newcomer);
        cluster.until_voting(newcomer).await;
    }
    cluster.client(0).await.put("key", "first").await.unwrap();
    cluster
}

/// Returns a cluster of three that has served a write, with all members stopped.
async fn stopped_trio() -> Cluster {
    let mut cluster = Cluster::of(3, Mode::Tree).start_voting().await;
    cluster.client(2).await.put("key", "first").await.unwrap();
    cluster.kill(&[0, 1, 2]).await;
    cluster
}

#[tokio::test]
async fn fresh_files_found_a_cluster_only_with_every_founder() {
    let mut cluster = Cluster::of(3, Mode::Tree).init().await;
    cluster.start_each(&[0, 1]);
    cluster.stays_leaderless(&[0, 1]).await;
    for member in [0, 1] {
        cluster.until_logged(member, &["waiting for", "n2"]).await;
    }
    cluster.start(2);
    cluster.until_serving().await;
    cluster.assert_vote_counts(2, 0).await;
}

#[tokio::test]
async fn a_founder_that_is_marked_as_joining_warns_that_it_founds_no_cluster() {
    let mut cluster = Cluster::of(1, Mode::Tree).init().await;
    // The manual's command for adding the line must be safe to repeat.
    let page = fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/operate/deploy.md")).unwrap();
    let sed = page.lines().find(|line| line.contains("1i joining")).unwrap().replace("cluster/n[123]", "n0");
    succeeds(Command::new("sh").arg("-ec").arg(format!("{sed}\n{sed}")).current_dir(cluster.path(""))).await;
    cluster.start(0);
    cluster.until_logged(0, &["starting epiraft", "mode=tree", "election_timeout="]).await;
    cluster.until_logged(0, &["WARN", "will not found", "remove `joining = true`"]).await;
}

#[tokio::test]
async fn an_emptied_sole_founder_waits_for_the_members_that_it_added() {
    let mut cluster = grown_from_one().await;
    cluster.kill(&[0]).await;
    empty(&cluster, &[0]);
    cluster.signal(&[1, 2], Signal::STOP);
    cluster.start(0);
    cluster.stays_leaderless(&[0]).await;
    cluster.until_logged(0, &["WARN", "will not found", "put the folder back", "served-", "snapshot restore"]).await;

    cluster.signal(&[1, 2], Signal::CONT);
    assert_eq!(cluster.read(0, "key").await.as_deref(), Some("first"));
    cluster.assert_vote_counts(0, 1).await;
}

/// Deletes the data of n0 and n1, and starts them before n2, which keeps its data. Checks that no leader is elected.
async fn emptied_majority_stays_leaderless(cluster: &mut Cluster) {
    empty(cluster, &[0, 1]);
    cluster.start_each(&[0, 1]);
    cluster.stays_leaderless(&[0, 1]).await;
    cluster.start(2);
    cluster.stays_leaderless(&[0, 1, 2]).await;
    cluster.until_logged(2, &["WARN", "snapshot restore"]).await;
    cluster.until_status_fails(2, "no leader").await;
}

#[tokio::test]
async fn an_emptied_majority_has_no_leader_and_the_survivor_keeps_the_data() {
    let mut cluster = stopped_trio().await;
    emptied_majority_stays_leaderless(&mut cluster).await;
    for member in [0, 1] {
        cluster.until_logged(member, &["WARN", "will not found", "snapshot restore"]).await;
    }

    // Recover as the log line advises: restore a backup of the survivor.
    cluster.kill(&[0, 1, 2]).await;
    let backup = cluster.path("backup");
    succeeds(cluster.ask(2, &["snapshot", "save"]).arg(&backup).arg("--config").arg(cluster.config(2))).await;
    let restored = Cluster::of(1, Mode::Tree).restored_from(&backup).start().await;
    assert_eq!(restored.read(0, "key").await.as_deref(), Some("first"));
}

#[tokio::test]
async fn a_majority_that_has_also_lost_its_served_markers_has_no_leader() {
    let mut cluster = stopped_trio().await;
    [0, 1]
        .into_iter()
        .flat_map(|member| served_markers(&cluster.home(member)))
        .for_each(|marker| fs::remove_file(marker).unwrap());
    emptied_majority_stays_leaderless(&mut cluster).await;
}

#[tokio::test]
async fn emptied_members_found_a_new_cluster_only_once_every_served_marker_is_deleted() {
    let mut cluster = stopped_trio().await;
    let remove_marker = |cluster: &Cluster, member| {
        let [marker] = &served_markers(&cluster.home(member))[..] else { panic!("n{member} should have one mark") };
        fs::remove_file(marker).unwrap();
    };
    empty(&cluster, &[0, 1, 2]);
    cluster.start_each(&[0, 1, 2]);
    cluster.stays_leaderless(&[0, 1, 2]).await;

    // After one start the data folder is not empty any more, but the member must still refuse to found a cluster.
    cluster.kill(&[0]).await;
    fs::remove_file(cluster.path("n0.log")).unwrap();
    cluster.start(0);
    cluster.until_logged(0, &["WARN", "will not found", "served-"]).await;

    cluster.kill(&[0, 1]).await;
    [0, 1].into_iter().for_each(|member| remove_marker(&cluster, member));
    cluster.start_each(&[0, 1]);
    cluster.stays_leaderless(&[0, 1, 2]).await;

    cluster.kill(&[2]).await;
    remove_marker(&cluster, 2);
    cluster.start(2);
    assert_eq!(cluster.read(2, "key").await, None);
}

#[tokio::test]
async fn under_systemd_the_served_marker_is_in_the_second_state_folder() {
    let mut cluster = Cluster::of(1, Mode::Tree).init().await;
    cluster.edit_config(0, "data_dir = \"data\"\n", "");
    let folders = ["state", "marks"].map(|name| cluster.path(name));
    folders.iter().for_each(|folder| fs::create_dir(folder).unwrap());
    let mut run = cluster.run_command(0);
    run.env("STATE_DIRECTORY", std::env::join_paths(&folders).unwrap());
    cluster.start_as(0, &mut run);
    cluster.until_serving().await;
    cluster.client(0).await.put("key", "first").await.unwrap();
    cluster.kill(&[0]).await;

    let [data, markers] = &folders;
    assert!(data.join("identity").exists(), "the data is not in the first folder");
    fs::remove_dir_all(data).unwrap();
    cluster.start_as(0, &mut run);
    cluster.stays_leaderless(&[0]).await;
    let config: toml::Table = fs::read_to_string(cluster.config(0)).unwrap().parse().unwrap();
    assert_eq!(served_markers(markers), [markers.join(format!("served-{}-n0", config["cluster"].as_str().unwrap()))]);
    assert!(served_markers(&cluster.home(0)).is_empty());
}

/// Writes the files of three members, restored from a backup in which `key` has the value `saved`.
async fn restored_trio(options: &[&str]) -> Cluster {
    let source = Cluster::of(1, Mode::Tree).start().await;
    source.client(0).await.put("key", "saved").await.unwrap();
    let backup = source.path("backup");
    succeeds(source.ask(0, &["snapshot", "save"]).arg(&backup)).await;
    let restored = Cluster::of(3, Mode::Tree).restored_from(&backup);
    options.iter().fold(restored, |restored, option| restored.option(option)).init().await
}

#[tokio::test]
async fn restored_members_without_their_data_wait_for_the_one_that_has_it() {
    let mut cluster = restored_trio(&[]).await;
    empty(&cluster, &[0, 1]);
    cluster.start_each(&[0, 1]);
    cluster.stays_leaderless(&[0, 1]).await;
    cluster.start(2);
    for member in cluster.all() {
        assert_eq!(cluster.read(member, "key").await.as_deref(), Some("saved"));
    }
    cluster.until_voting(1).await;
    cluster.assert_vote_counts(0, 2).await;
}

#[tokio::test]
async fn the_only_restored_member_with_the_data_leads_whatever_its_priority() {
    let mut cluster = restored_trio(&["--priority=n2=never"]).await;
    empty(&cluster, &[0, 1]);
    cluster.start_each(&[0, 1, 2]);
    assert_eq!(cluster.read(0, "key").await.as_deref(), Some("saved"));
}

#[tokio::test]
async fn restored_members_have_no_leader_if_none_has_the_data() {
    let mut cluster = restored_trio(&[]).await;
    empty(&cluster, &[0, 1, 2]);
    cluster.start_each(&[0, 1, 2]);
    cluster.stays_leaderless(&[0, 1, 2]).await;
    cluster.until_status_fails(0, "no leader").await;
}

/// A machine that is rebuilt from its original files looks exactly like one that has never served, so it founds a
/// second cluster incarnation.
#[tokio::test]
async fn two_cluster_incarnations_never_mix_and_both_report_the_conflict() {
    let mut cluster = grown_from_one().await;
    cluster.kill(&[0]).await;
    copy(&cluster.path("first"), &cluster.home(0));
    cluster.signal(&[1, 2], Signal::STOP);
    cluster.start(0);
    assert_eq!(cluster.read(0, "key").await, None);
    cluster.client(0).await.put("key", "second").await.unwrap();
    // Ignore the temporary file `draft`, which the member is about to rename.
    let before = [0, 1, 2].map(|member| files(&cluster.data(member), |name| name != "draft"));

    cluster.signal(&[1, 2], Signal::CONT);
    for member in cluster.all() {
        cluster.until_status_fails(member, "two histories").await;
        cluster.until_logged(member, &["WARN", "another history"]).await;
        cluster.until_refused(member, "history").await;
    }
    for (member, value) in ["second", "first", "first"].into_iter().enumerate() {
        assert_eq!(cluster.read(member, "key").await.as_deref(), Some(value));
        before[member].iter().for_each(|file| assert!(file.exists(), "{} is gone", file.display()));
        assert!(set_aside(&cluster.data(member)).is_empty());
    }
}
