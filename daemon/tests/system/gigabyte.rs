//! Catching up on a large store. The test takes about 5 GB of memory.

use protocol::Mode;

use crate::harness::Cluster;
use crate::harness::workload::Workload;

#[tokio::test]
#[ignore = "needs the CPU to itself"]
async fn a_member_that_missed_a_gigabyte_catches_up_without_an_election() {
    const VALUES: usize = 10_000;
    let value = |number: usize| format!("{number:010}").repeat(10_000);
    // The watchers need the whole history. By default a store that only grows would take no snapshot.
    let storage = "auto_compaction = 'off'\nsnapshot_after_bytes = '16MiB'";
    let mut cluster = Cluster::of(3, Mode::Tree).with("storage", storage).start().await;
    let workload = Workload::start(&cluster).await;
    workload.progress(&cluster, "at first").await;
    let leader = cluster.leader().await;
    let (late, term) = ((leader + 1) % 3, cluster.metric(leader, "epiraft_term"));
    let everyone = cluster.running();
    cluster.kill(&[late]).await;
    let mut writer = cluster.client(leader).await;
    for number in 0..VALUES {
        writer.put(&format!("bulk{number}"), &value(number)).await.unwrap();
    }

    cluster.start(late);
    cluster.until_counted(late, "epiraft_snapshots_received_total", 1.0).await;
    workload.progress(&cluster, "after catching up").await;
    let mut reader = cluster.client(late).await;
    for number in 0..VALUES {
        assert!(reader.get_serializable(&format!("bulk{number}")).await.unwrap() == Some(value(number)));
    }
    assert!(everyone.iter().all(|&member| cluster.metric(member, "epiraft_term") == term));
    workload.check().await;
}
