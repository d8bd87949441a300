//! Below feature level 6 a data folder has no value files. It gets them once the level has risen.

use protocol::Mode;
use rustix::io::Errno;

use crate::harness::faulty_disk::{Call, FaultyDisk};
use crate::harness::folders::{copy, files, set_aside};
use crate::harness::values::{Values, find_value, value_files};
use crate::harness::{Cluster, lower_priority, succeeds, until};

const HOLD: &str = "max_feature_level = 5\n";
const LEVEL: &str = "epiraft_feature_level";
const MIGRATED_BYTES: &str = "epiraft_checkpoint_bytes_total";
const OLD: Values = Values::new(40, 3000);
const NEW: Values = OLD.in_round(1);

fn start_held(cluster: &mut Cluster) {
    for member in cluster.all() {
        cluster.edit_config(member, "data_dir", &format!("{HOLD}data_dir"));
        cluster.start(member);
    }
}

/// Starts a cluster at level 5 that has saved [`OLD`] and [`NEW`] in snapshots, and has a further put in its log. Returns
/// it with the revision of [`OLD`].
async fn at_level_5(size: usize) -> (Cluster, i64) {
    let mut cluster = Cluster::of(size, Mode::Tree).with_frequent_snapshots().init().await;
    start_held(&mut cluster);
    cluster.until_serving().await;
    let mut client = cluster.client(0).await;
    let revision = OLD.write(&mut client).await;
    NEW.write(&mut client).await;
    cluster.outrun_log().await;
    client.put("tail", &"t".repeat(100)).await.unwrap();
    for member in cluster.all() {
        cluster.until_voting(member).await;
        cluster.until_counted(member, LEVEL, 5.0).await;
        assert_eq!((cluster.metric(member, LEVEL), value_files(&cluster.data(member))), (Some(5.0), Vec::new()));
    }
    (cluster, revision)
}

/// Waits until a member has its values in value files and has deleted its old snapshot, and checks its data.
async fn assert_migrated(cluster: &Cluster, member: usize, old_revision: i64) {
    let data = cluster.data(member);
    cluster.until_counted(member, LEVEL, 6.0).await;
    until("the values are in value files, and in no snapshot", async || {
        let snapshots = files(&data, |name| name.ends_with(".snap"));
        let is_small = snapshots.iter().all(|file| file.metadata().is_ok_and(|file| file.len() < 16 << 10));
        is_small && [OLD, NEW].iter().all(|values| find_value(&data, &values.value(0)).is_some())
    })
    .await;
    NEW.assert_held(cluster, member).await;
    OLD.assert_listed(&mut cluster.client(member).await, old_revision).await;
    assert_eq!(cluster.read(member, "tail").await, Some("t".repeat(100)));
    assert!(set_aside(&data).is_empty());
}

#[tokio::test]
async fn a_folder_announces_its_migration_and_migrates_only_once_the_level_has_risen() {
    let (mut cluster, old_revision) = at_level_5(3).await;
    for member in cluster.all() {
        // Every member that has not restarted yet still holds the level back.
        assert!(cluster.all().all(|member| value_files(&cluster.data(member)).is_empty()));
        cluster.edit_config(member, HOLD, "");
        cluster.crash_and_restart(member).await;
        cluster.until_logged(member, &["feature level 6", "needs up to 24", "KiB of free disk space"]).await;
    }
    for member in cluster.all() {
        assert_migrated(&cluster, member, old_revision).await;
    }
    assert_eq!(cluster.total("epiraft_snapshots_received_total"), 0.0);
    assert_eq!(cluster.total("epiraft_state_disagreements_total"), 0.0);

    cluster.crash_and_restart(0).await;
    assert_migrated(&cluster, 0, old_revision).await;
    assert_eq!(cluster.log(0).matches("of free disk space").count(), 1, "a migrated folder announces a migration");
}

/// From one call on, every call that changes the folder fails, and the member is then killed. That leaves the folder as
/// a kill just before that call would, because the member cannot tidy up either.
#[tokio::test]
async fn the_migration_survives_a_kill_before_any_change_to_the_folder() {
    lower_priority();
    let (mut cluster, old_revision) = at_level_5(1).await;
    cluster.kill(&[0]).await;
    cluster.edit_config(0, HOLD, "");
    let (data, original, disk) = (cluster.data(0), cluster.path("original"), FaultyDisk::healthy());
    copy(&data, &original);
    let mut kills_with_both_formats = 0;
    for number in 0.. {
        eprintln!("a kill before call {number}");
        copy(&original, &data);
        disk.fail_some(&[Call::Write, Call::Rename, Call::Remove], &data.join("*"), Errno::IO, number..i64::MAX);
        cluster.start_on(0, &disk);
        let has_ended = async || disk.failures() > 0 || cluster.metric(0, MIGRATED_BYTES) > Some(0.0);
        until("the migration is cut off or complete", has_ended).await;
        let was_cut_off = disk.failures() > 0;
        cluster.discard(0);
        kills_with_both_formats += usize::from(was_cut_off && !value_files(&data).is_empty());

        cluster.start(0);
        assert_migrated(&cluster, 0, old_revision).await;
        cluster.kill(&[0]).await;
        if !was_cut_off {
            break;
        }
    }
    // The manifest is written and renamed, and the old snapshot is removed, after the first value file is in place.
    assert!(kills_with_both_formats >= 3, "only {kills_with_both_formats} kills came after the first value file");
}

#[tokio::test]
async fn a_restored_cluster_that_is_founded_at_level_5_gives_up_its_value_files_until_the_level_rises() {
    let (source, old_revision) = at_level_5(1).await;
    succeeds(&mut source.command("snapshot save backup")).await;
    let mut cluster = Cluster::of(2, Mode::Tree).restored_from(&source.path("backup")).init().await;
    start_held(&mut cluster);
    for member in cluster.all() {
        NEW.assert_held(&cluster, member).await;
        until("it has no value file", async || value_files(&cluster.data(member)).is_empty()).await;
        NEW.assert_held(&cluster, member).await;
        cluster.until_voting(member).await;
        assert_eq!(cluster.metric(member, LEVEL), Some(5.0));
    }
    cluster.kill(&[0, 1]).await;
    cluster.all().for_each(|member| cluster.edit_config(member, HOLD, ""));
    cluster.start_each(&[0, 1]);
    for member in cluster.all() {
        assert_migrated(&cluster, member, old_revision).await;
    }
}
