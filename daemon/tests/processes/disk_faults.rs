//! File system calls fail for a while, but no stored byte changes. Members must serve again with no help other than a
//! restart by systemd.

use std::fs;
use std::process::Command;

use protocol::Mode;
use rustix::io::Errno;

use crate::harness::faulty_disk::{Call, FaultyDisk};
use crate::harness::folders::{served_markers, set_aside};
use crate::harness::{Cluster, eventually, succeeds, until};

const UNIT: &str = include_str!("../../../systemd/epiraft.service");
const PUTS: usize = 20;

fn unit_setting(section: &str, key: &str) -> &'static str {
    let lines = UNIT.lines().skip_while(|line| *line != section).skip(1);
    let mut values = lines.take_while(|line| !line.starts_with('['));
    values.find_map(|line| line.strip_prefix(key)?.strip_prefix('=')).unwrap_or_default()
}

/// Waits for the member to exit, and checks that the systemd unit would restart it, however often it has exited before.
async fn exits_to_be_restarted(cluster: &mut Cluster, member: usize) {
    assert_eq!(unit_setting("[Unit]", "StartLimitIntervalSec"), "0");
    assert_eq!(unit_setting("[Service]", "Restart"), "on-failure");
    let (code, output) = cluster.ended(member).await;
    let code = code.expect("no signal has ended it").to_string();
    let mut final_codes = unit_setting("[Service]", "RestartPreventExitStatus").split(' ').chain(["0"]);
    assert!(final_codes.all(|last| last != code), "n{member} stays down after code {code}: {output}");
}

/// Waits until a member that was just started either answers on its metrics port or exits. Returns whether it is up.
async fn comes_up(cluster: &mut Cluster, member: usize) -> bool {
    eventually("it is up, or has exited", async || match cluster.process(member).status() {
        Some(_) => Some(false),
        None => cluster.metric(member, "epiraft_has_leader").map(|_| true),
    })
    .await
}

/// Returns a value that is long enough for the puts to cause a snapshot under `with_frequent_snapshots`.
fn value(number: usize) -> String {
    format!("{number:02000}")
}

async fn put_all(cluster: &Cluster, member: usize) {
    let mut client = cluster.client(member).await;
    for number in 0..PUTS {
        client.put(&number.to_string(), &value(number)).await.unwrap();
    }
}

async fn holds_all(cluster: &Cluster, member: usize) {
    assert!(set_aside(&cluster.data(member)).is_empty() && !cluster.log(member).contains("is damaged"));
    for number in 0..PUTS {
        assert!(cluster.read(member, &number.to_string()).await == Some(value(number)), "put {number} is lost");
    }
}

/// Fails the first read of the log when each of `members` restarts. Only n0 and n1 hold the puts.
async fn one_read_of_the_log_fails_on(members: &[usize]) {
    let mut cluster = Cluster::of(3, Mode::Tree).option("--priority=n2=never").start_voting().await;
    cluster.kill(&[2]).await;
    put_all(&cluster, 0).await;
    cluster.kill(&[0, 1]).await;
    for &member in members {
        let disk = FaultyDisk::healthy();
        disk.fail_some(&[Call::Read], &cluster.data(member).join("*.log"), Errno::IO, 0..1);
        cluster.start_on(member, &disk);
        assert!(!comes_up(&mut cluster, member).await, "n{member} has started without its log");
        exits_to_be_restarted(&mut cluster, member).await;
    }
    cluster.start_each(&[0, 1, 2]);
    for member in cluster.all() {
        holds_all(&cluster, member).await;
    }
}

#[tokio::test]
async fn a_failed_read_of_the_log_on_two_of_three_members_loses_nothing() {
    one_read_of_the_log_fails_on(&[0, 1]).await;
}

#[tokio::test]
async fn a_failed_read_of_the_log_on_all_members_loses_nothing() {
    one_read_of_the_log_fails_on(&[0, 1, 2]).await;
}

/// NFS reports an expired ticket as a permission error on a file that is already open.
#[tokio::test]
async fn a_denied_read_of_the_open_config_file_is_worth_a_restart() {
    let (mut cluster, disk) = (Cluster::of(1, Mode::Tree).init().await, FaultyDisk::healthy());
    disk.fail(&[Call::Read], &cluster.path("*.toml"), Errno::ACCESS);
    cluster.start_on(0, &disk);
    exits_to_be_restarted(&mut cluster, 0).await;
}

#[tokio::test]
async fn a_member_whose_data_folder_is_moved_or_replaced_acknowledges_no_further_write() {
    for (is_replaced, has_copies) in [(false, false), (true, false), (true, true)] {
        let mut cluster = Cluster::of(1, Mode::Tree).start().await;
        put_all(&cluster, 0).await;
        let (data, moved, mut client) = (cluster.data(0), cluster.path("moved"), cluster.client(0).await);
        if has_copies {
            // The folder itself stays, as a mount point does, and each file in it is replaced by a copy.
            for file in fs::read_dir(&data).unwrap().map(|file| file.unwrap().path()).collect::<Vec<_>>() {
                fs::copy(&file, &moved).unwrap();
                fs::rename(&moved, &file).unwrap();
            }
        } else {
            fs::rename(&data, &moved).unwrap();
            if is_replaced {
                fs::create_dir(&data).unwrap();
            }
        }
        assert!(client.put("late", "").await.is_err());
        cluster.until_logged(0, &["was moved, deleted or replaced"]).await;
        exits_to_be_restarted(&mut cluster, 0).await;
        if !has_copies {
            // This rename fails if the member has written anything into the folder that replaced its own.
            fs::rename(&moved, &data).unwrap();
        }
        cluster.start_each(&[0]);
        holds_all(&cluster, 0).await;
    }
}

#[tokio::test]
async fn members_serve_again_after_every_sync_has_failed_through_several_restarts() {
    let (mut cluster, disk) = (Cluster::of(3, Mode::Tree).init().await, FaultyDisk::healthy());
    cluster.all().for_each(|member| cluster.start_on(member, &disk));
    cluster.until_serving().await;
    put_all(&cluster, 0).await;
    for error in [Errno::IO, Errno::STALE] {
        let leader = cluster.leader().await;
        let mut client = cluster.client(leader).await;
        disk.fail(&[Call::Sync], &cluster.path("*"), error);
        assert!(client.put("unproven", "").await.is_err());
        exits_to_be_restarted(&mut cluster, leader).await;
        for member in cluster.all() {
            // A member may have had nothing to sync, if the leader stopped before it sent the put.
            cluster.discard(member);
            for _ in 0..3 {
                cluster.start_on(member, &disk);
                exits_to_be_restarted(&mut cluster, member).await;
            }
        }
        disk.heal();
        cluster.all().for_each(|member| cluster.start_on(member, &disk));
        for member in cluster.all() {
            holds_all(&cluster, member).await;
        }
    }
}

/// Builds the command that the systemd unit uses. It passes `--data-dir`, which makes the member examine the folder
/// before opening it.
fn run_as_the_unit_does(cluster: &Cluster, member: usize) -> Command {
    let mut run = cluster.run_command(member);
    run.arg("--data-dir").arg(cluster.data(member));
    run
}

#[tokio::test]
async fn a_member_recovers_from_the_failure_of_any_one_file_call_during_its_start() {
    let mut cluster = Cluster::of(3, Mode::Tree).with_frequent_snapshots().start_voting().await;
    put_all(&cluster, 0).await;
    cluster.until_counted(0, "epiraft_snapshots_saved_total", 1.0).await;
    cluster.kill(&[0, 1, 2]).await;
    let disk = FaultyDisk::healthy();
    for (number, error) in (0..).zip([Errno::IO, Errno::STALE, Errno::UCLEAN, Errno::TIMEDOUT].into_iter().cycle()) {
        disk.fail_some(&Call::ALL, &cluster.path("n0*"), error, number..number + 1);
        cluster.start_as(0, disk.attach(&mut run_as_the_unit_does(&cluster, 0)));
        if comes_up(&mut cluster, 0).await {
            cluster.kill(&[0]).await;
        } else {
            exits_to_be_restarted(&mut cluster, 0).await;
        }
        assert!(set_aside(&cluster.data(0)).is_empty(), "after call {number} has failed");
        if disk.failures() == 0 {
            assert!(number > 40, "a start makes more calls than {number}");
            break;
        }
    }
    cluster.start_each(&[0, 1]);
    holds_all(&cluster, 0).await;
}

#[tokio::test]
async fn a_snapshot_is_transferred_once_its_sender_can_read_and_its_receiver_can_write() {
    let mut cluster = Cluster::of(3, Mode::Tree).with_frequent_snapshots().init().await;
    let (senders, receiver) = (FaultyDisk::healthy(), FaultyDisk::healthy());
    cluster.all().for_each(|member| cluster.start_on(member, &senders));
    cluster.until_serving().await;
    cluster.until_voting(2).await;
    cluster.kill(&[2]).await;
    until("the others serve", async || cluster.client(0).await.put("key", "").await.is_ok()).await;
    put_all(&cluster, 0).await;
    cluster.outrun_log().await;
    senders.fail(&[Call::Read], &cluster.path("*.snap"), Errno::IO);
    cluster.start_on(2, &receiver);
    until("a sender has failed", async || senders.failures() > 0).await;
    // The manifest arrives as `incoming`, and each value file as `incoming-part`.
    for file in ["incoming-part", "incoming"] {
        for call in [Call::Write, Call::Read, Call::Sync] {
            receiver.fail(&[call], &cluster.data(2).join(file), Errno::IO);
            senders.heal();
            until("the receiver has failed", async || receiver.failures() > 0).await;
        }
    }
    receiver.heal();
    holds_all(&cluster, 2).await;
    assert!(cluster.metric(2, "epiraft_snapshots_received_total") > Some(0.0));
}

#[tokio::test]
async fn a_served_marker_that_could_not_be_written_is_written_later() {
    let (mut cluster, disk) = (Cluster::of(1, Mode::Tree).init().await, FaultyDisk::healthy());
    disk.fail(&[Call::Open], &cluster.path("*served-*"), Errno::IO);
    cluster.start_on(0, &disk);
    cluster.until_logged(0, &["WARN", "cannot mark"]).await;
    disk.heal();
    until("the mark is there", async || !served_markers(&cluster.home(0)).is_empty()).await;
}

#[tokio::test]
async fn an_unreadable_served_marker_does_not_let_an_emptied_member_found_again() {
    let (mut cluster, disk) = (Cluster::of(1, Mode::Tree).start().await, FaultyDisk::healthy());
    put_all(&cluster, 0).await;
    cluster.kill(&[0]).await;
    fs::remove_dir_all(cluster.data(0)).unwrap();
    disk.fail(&[Call::Stat], &cluster.path("*served-*"), Errno::IO);
    cluster.start_on(0, &disk);
    assert!(!comes_up(&mut cluster, 0).await, "it has started as a new member");
    exits_to_be_restarted(&mut cluster, 0).await;
}

#[tokio::test]
async fn a_revocation_list_that_cannot_be_examined_does_not_count_as_absent() {
    let (mut cluster, disk) = (Cluster::of(1, Mode::Tree).init().await, FaultyDisk::healthy());
    succeeds(&mut cluster.command("cert client app --dir .")).await;
    succeeds(&mut cluster.command("cert revoke app --dir .")).await;
    disk.fail(&[Call::Stat, Call::Open], &cluster.path("*-crl.pem"), Errno::IO);
    cluster.start_on(0, &disk);
    assert!(!comes_up(&mut cluster, 0).await, "it has started without the list");
    exits_to_be_restarted(&mut cluster, 0).await;
}

#[tokio::test]
async fn an_error_on_an_open_file_is_transient_but_a_denied_open_or_a_dangling_link_is_fatal() {
    let mut cluster = Cluster::of(1, Mode::Tree).start().await;
    cluster.kill(&[0]).await;
    let (data, disk) = (cluster.data(0), FaultyDisk::healthy());
    for (call, error) in [(Call::Read, Errno::ACCESS), (Call::Write, Errno::PERM), (Call::Sync, Errno::INVAL)] {
        disk.fail(&[call], &data.join("*"), error);
        cluster.start_on(0, &disk);
        exits_to_be_restarted(&mut cluster, 0).await;
    }
    disk.fail(&[Call::Open], &data.join("*"), Errno::ACCESS);
    cluster.start_on(0, &disk);
    assert_eq!(cluster.ended(0).await.0, Some(65));

    fs::rename(&data, cluster.path("moved")).unwrap();
    std::os::unix::fs::symlink(cluster.path("nowhere/data"), &data).unwrap();
    cluster.start(0);
    let (code, output) = cluster.ended(0).await;
    assert!(code == Some(65) && output.contains("a link that leads nowhere"), "{code:?}: {output}");
}
