//! A member, or a command, handles more data than its cgroup has memory, and the kernel never kills it.

use protocol::Mode;

use crate::cgroup::MemoryCap;
use crate::harness::values::{NO_SPACE, Values};
use crate::harness::{Cluster, bulk, eventually, succeeds, until};

const CAP_MEBIBYTES: u64 = 512;

/// Writes the files of a lone member with a quota of 8 GiB, which compacts only when a client asks.
async fn lone_member() -> Cluster {
    let builder = Cluster::of(1, Mode::Tree).with("limits", r#"quota_bytes = "8GiB""#).with("limits", bulk::LARGE_TXNS);
    builder.with("storage", "auto_compaction = 'off'").init().await
}

/// Starts the member in the cgroup, after a kill if it is running, and checks that it takes its budget from there.
async fn start_in(cap: &MemoryCap, cluster: &mut Cluster) {
    cluster.kill(&cluster.running()).await;
    cluster.start_as(0, &mut cap.around(&cluster.run_command(0)));
    cluster.until_serving().await;
    assert_eq!(cluster.metric(0, "epiraft_memory_budget_bytes"), Some((CAP_MEBIBYTES << 20) as f64));
    until("it has a limit on keys", async || cluster.metric(0, "epiraft_index_limit_bytes") > Some(0.0)).await;
}

#[tokio::test]
#[ignore = "needs the CPU and the disk to itself"]
async fn a_history_of_more_than_twice_the_memory_is_kept_through_a_kill() {
    const OVERWRITES: u64 = 48;
    let (cap, values) = (MemoryCap::of_mebibytes(CAP_MEBIBYTES), Values::new(1600, 16 << 10));
    let mut cluster = lone_member().await;
    start_in(&cap, &mut cluster).await;
    let (mut client, mut revisions) = (cluster.client(0).await, Vec::new());
    for round in 0..=OVERWRITES {
        revisions.push(values.in_round(round).write(&mut client).await);
    }
    start_in(&cap, &mut cluster).await;
    let mut client = cluster.client(0).await;
    for (round, revision) in (0..).zip(revisions) {
        values.in_round(round).assert_listed(&mut client, revision).await;
    }
    client.put("after", "the restart").await.unwrap();
    assert_eq!(cap.kills(), 0);
}

#[tokio::test]
#[ignore = "needs the CPU and the disk to itself"]
async fn values_of_four_times_the_memory_are_kept_through_a_kill() {
    let (cap, values) = (MemoryCap::of_mebibytes(CAP_MEBIBYTES), Values::new(256 << 10, 8 << 10));
    let mut cluster = lone_member().await;
    start_in(&cap, &mut cluster).await;
    values.write(&mut cluster.client(0).await).await;
    start_in(&cap, &mut cluster).await;
    values.assert_held(&cluster, 0).await;
    cluster.client(0).await.put("after", "the restart").await.unwrap();
    assert_eq!(cap.kills(), 0);
}

#[tokio::test]
#[ignore = "needs the CPU to itself"]
async fn six_million_keys_are_refused_in_time_and_puts_are_taken_again_after_a_delete_and_a_compaction() {
    let cap = MemoryCap::of_mebibytes(CAP_MEBIBYTES);
    let mut cluster = lone_member().await;
    start_in(&cap, &mut cluster).await;
    // The second round shows that the memory has really come back, and not only the count of it.
    for round in 0..2 {
        let (offered, mut client) = (Values::new(6_000_000, 8).in_round(round), cluster.client(0).await);
        let (keys, status) = offered.try_write(&mut client).await.unwrap_err();
        assert_eq!(status.message(), NO_SPACE);
        assert!(keys > 500_000, "only {keys} keys were taken in round {round}");
        cluster.until_logged(0, &["WARN", "NOSPACE", "memory budget"]).await;
        if round == 0 {
            start_in(&cap, &mut cluster).await;
            client = cluster.client(0).await;
        }
        Values::new(keys, 8).in_round(round).assert_held(&cluster, 0).await;
        client.delete_and_compact(0..keys).await;
        let (revision, _) = eventually("a put is taken", async || client.put("again", "yes").await.ok()).await;
        // A compaction keeps the deletes of its own revision, so they go with the next one.
        client.compact(revision).await;
        let index = || cluster.metric(0, r#"epiraft_memory_bytes{part="index"}"#).unwrap();
        until("the index is freed", async || index() < 1e6).await;
    }
    assert_eq!(cap.kills(), 0);
}

#[tokio::test]
#[ignore = "needs the CPU and the disk to itself"]
async fn a_backup_of_three_times_the_memory_is_saved_inspected_converted_and_restored() {
    let (cap, values) = (MemoryCap::of_mebibytes(64), Values::new(12 << 10, 16 << 10));
    let mut cluster = lone_member().await;
    cluster.start(0);
    cluster.until_serving().await;
    values.write(&mut cluster.client(0).await).await;
    let run = async |line: &str| succeeds(&mut cap.around(&cluster.command(line))).await;
    run("snapshot save backup").await;
    run("snapshot convert backup --to etcd --out converted").await;

    let mut hashes = Vec::new();
    for file in ["backup", "converted"] {
        assert!(cluster.path(file).metadata().unwrap().len() > 3 * (64 << 20));
        let report = run(&format!("snapshot inspect {file}")).await;
        let field = |name| report.lines().find_map(|line| line.strip_prefix(name)).expect(name).trim().to_owned();
        assert_eq!(field("keys"), values.keys.to_string());
        hashes.push(field("state hash"));

        let builder = Cluster::of(1, Mode::Tree).restored_from(&cluster.path(file));
        let mut restored = builder.init_by(|restore| cap.around(&restore)).await;
        restored.start(0);
        values.assert_held(&restored, 0).await;
    }
    assert_eq!((&hashes[0], cap.kills()), (&hashes[1], 0));
}
