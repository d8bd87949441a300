//! Disks that really fill up, fail and stall.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use protocol::Mode;

use crate::harness::values::{NO_SPACE, Values};
use crate::harness::{Cluster, epiraft, finish, succeeds, until};
use crate::namespace::{Namespace, isolated};
use crate::tool;

const DISK_MEBIBYTES: u32 = 32;

fn value(number: usize) -> String {
    format!("{number:08}").repeat(16 << 10)
}

/// Fills a small disk with one file, and returns that file's path.
fn fill(disk: &Path) -> PathBuf {
    let ballast = disk.join("ballast");
    let filled = fs::write(&ballast, vec![1; (DISK_MEBIBYTES as usize) << 20]);
    assert_eq!(filled.unwrap_err().kind(), ErrorKind::StorageFull);
    ballast
}

/// Fills the leader's disk, so that first its snapshots and then its log writes fail. Later it frees the space, and
/// checks that nothing was lost.
async fn fill_and_free(namespace: Namespace, size: usize) {
    let builder = Cluster::of(size, Mode::Tree).with("replication", r#"request_timeout = "2s""#);
    let mut cluster = builder.with_frequent_snapshots().init().await;
    for member in cluster.all() {
        namespace.small_disk(&cluster.data(member), DISK_MEBIBYTES).await;
        cluster.start(member);
    }
    for member in cluster.all() {
        cluster.until_voting(member).await;
    }
    let full = cluster.leader().await;
    let ballast = fill(&cluster.data(full));

    // The current log segment is preallocated, so some writes still succeed.
    let (mut client, mut acknowledged, mut numbers) = (cluster.client((full + 1) % size).await, Vec::new(), 0..);
    let mut padder = client.clone();
    let mut write = async || {
        let number = numbers.next().unwrap();
        let succeeded = client.put(&number.to_string(), &value(number)).await.is_ok();
        acknowledged.extend(succeeded.then_some(number));
        succeeded
    };
    until("the log finds the disk full", async || {
        // A lone member refuses puts once it has seen how full its disk is, but a delete still goes into the log.
        if !write().await {
            let _ = padder.pad_log().await;
        }
        cluster.metric(full, "epiraft_disk_full") == Some(1.0)
    })
    .await;
    assert!(cluster.metric(full, "epiraft_snapshot_failures_total") > Some(0.0));
    if size == 1 {
        let is_acknowledged = write().await || padder.pad_log().await.is_ok();
        assert!(!is_acknowledged, "a write was acknowledged with no disk to hold it");
    } else {
        until("another member leads", async || cluster.leader().await != full).await;
        until("the others serve", &mut write).await;
    }
    until("it says so", async || cluster.process(full).output().contains("the disk is full")).await;
    cluster.until_status_fails(full, "disk full").await;

    fs::remove_file(ballast).unwrap();
    until("it has room", async || cluster.metric(full, "epiraft_disk_full") == Some(0.0)).await;
    until("writes succeed", &mut write).await;
    let all = cluster.running();
    cluster.kill(&all).await;
    all.iter().for_each(|member| cluster.start(*member));
    cluster.until_serving().await;
    let mut reader = cluster.client(full).await;
    for number in acknowledged {
        assert!(reader.get(&number.to_string()).await.unwrap() == Some(value(number)), "key {number} is lost");
    }
    assert!(!cluster.process(full).output().contains("damaged"));
    cluster.kill(&all).await;
    for member in all {
        namespace.unmount(&cluster.data(member)).await;
    }
}

#[test]
fn a_lone_member_waits_out_a_full_disk() {
    isolated(async |namespace| fill_and_free(namespace, 1).await);
}

#[test]
fn a_leader_with_a_full_disk_hands_over_and_recovers() {
    isolated(async |namespace| fill_and_free(namespace, 3).await);
}

/// The member has the default settings, because an operator with a small disk has no reason to change them.
#[test]
fn puts_are_refused_before_the_disk_fills_and_are_taken_again_after_deletes_and_a_compaction() {
    isolated(async |namespace| {
        let mut cluster = Cluster::of(1, Mode::Tree).init().await;
        namespace.small_disk(&cluster.data(0), 256).await;
        cluster.start(0);
        cluster.until_serving().await;
        let mut client = cluster.client(0).await;
        let (keys, status) = Values::new(4096, 64 << 10).try_write(&mut client).await.unwrap_err();
        assert_eq!(status.message(), NO_SPACE, "after {keys} keys");
        assert!(keys >= 1024, "only {keys} values of 64 KiB fit into 256 MiB");
        cluster.until_logged(0, &["WARN", "NOSPACE", "the disks of n0 are nearly full"]).await;
        Values::new(keys, 64 << 10).assert_held(&cluster, 0).await;

        client.delete_and_compact(100..keys).await;
        until("a put is taken", async || client.put("again", "yes").await.is_ok()).await;
        let later = Values::new(512, 64 << 10).in_round(1);
        until("there is room for many puts", async || later.try_write(&mut client).await.is_ok()).await;
        assert_eq!(cluster.metric(0, "epiraft_snapshot_failures_total"), Some(0.0));
        assert!(!cluster.log(0).contains("the disk is full"));
        cluster.crash_and_restart(0).await;
        later.assert_held(&cluster, 0).await;
        cluster.kill(&[0]).await;
        namespace.unmount(&cluster.data(0)).await;
    });
}

#[test]
fn a_backup_is_saved_from_a_disk_that_has_turned_read_only() {
    isolated(async |namespace| {
        let mut cluster = Cluster::of(1, Mode::Tree).with_frequent_snapshots().init().await;
        namespace.small_disk(&cluster.data(0), DISK_MEBIBYTES).await;
        cluster.start(0);
        cluster.until_serving().await;
        cluster.client(0).await.put("key", &value(0)).await.unwrap();
        cluster.until_counted(0, "epiraft_snapshots_saved_total", 1.0).await;
        cluster.kill(&[0]).await;
        succeeds(tool("mount").args(["-o", "remount,ro"]).arg(cluster.data(0))).await;
        let mut save = epiraft();
        save.args(["snapshot", "save"]).arg(cluster.path("backup")).arg("--config").arg(cluster.config(0));
        assert!(succeeds(&mut save).await.contains("Saved revision 2"));
        namespace.unmount(&cluster.data(0)).await;
    });
}

/// Linux marks the pages of a failed sync clean, so they can be read until the cache drops them, and are never written.
#[test]
fn what_a_failed_sync_left_in_the_cache_is_written_again() {
    isolated(async |namespace| {
        let mut cluster = Cluster::of(1, Mode::Tree).init().await;
        let (backing, data) = (cluster.path("backing"), cluster.data(0));
        namespace.small_disk(&backing, DISK_MEBIBYTES).await;
        let image = backing.join("image");
        namespace.ext4_disk(&image, &data).await;
        cluster.start(0);
        cluster.until_serving().await;
        cluster.client(0).await.put("before", &value(0)).await.unwrap();
        cluster.kill(&[0]).await;

        // Turn the segment's preallocated zeros into holes in the image, so that writing there needs space in the
        // backing store.
        namespace.unmount(&data).await;
        succeeds(tool("fallocate").arg("--dig-holes").arg(&image)).await;
        namespace.mount_image(&image, &data).await;
        cluster.start(0);
        cluster.until_serving().await;
        let ballast = fill(&backing);
        // A loop device may report success for a request although only its first block was written. So this value is
        // large enough to need several requests.
        assert!(cluster.client(0).await.put("failed", &value(1).repeat(11)).await.is_err());
        let (code, output) = cluster.ended(0).await;
        assert!(code != Some(0) && output.contains("os error"), "{code:?}: {output}");

        fs::remove_file(ballast).unwrap();
        cluster.start(0);
        let found = cluster.read(0, "failed").await;
        cluster.client(0).await.put("later", &value(2)).await.unwrap();
        cluster.kill(&[0]).await;
        namespace.unmount(&data).await;
        namespace.mount_image(&image, &data).await;

        cluster.start(0);
        until("it starts from what the disk holds", async || {
            assert_eq!(cluster.process(0).status(), None, "it does not start");
            cluster.metric(0, "epiraft_has_leader") == Some(1.0)
        })
        .await;
        for (key, expected) in [("before", Some(value(0))), ("failed", found), ("later", Some(value(2)))] {
            assert!(cluster.read(0, key).await == expected, "`{key}` has changed");
        }
        cluster.kill(&[0]).await;
        namespace.unmount(&data).await;
        namespace.unmount(&backing).await;
    });
}

#[test]
fn a_member_whose_disk_stalls_does_not_show_as_ok() {
    isolated(async |namespace| {
        let mut cluster = Cluster::of(3, Mode::Tree).option("--priority=n2=never").init().await;
        let data = cluster.data(2);
        namespace.ext4_disk(&cluster.path("image"), &data).await;
        cluster.start_each(&[0, 1, 2]);
        cluster.until_serving().await;
        cluster.until_voting(2).await;

        let frozen = namespace.freeze(&data).await;
        cluster.client(0).await.put("key", "stalled").await.unwrap();
        cluster.until_status_fails(0, "n2: disk stalled").await;
        cluster.until_counted(2, "epiraft_disk_stalled", 1.0).await;

        drop(frozen);
        until("all is well", async || finish(&mut cluster.ask(0, &["status"]), "").await.0 == Some(0)).await;
        until("the metric says so", async || cluster.metric(2, "epiraft_disk_stalled") == Some(0.0)).await;
        cluster.kill(&[2]).await;
        namespace.unmount(&data).await;
    });
}
