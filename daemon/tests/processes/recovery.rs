//! A member that has fallen behind or lost its data rejoins under load, without an operator.

use std::fs;
use std::path::Path;

use protocol::Mode;

use crate::harness::folders::files;
use crate::harness::workload::Workload;
use crate::harness::{Cluster, lower_priority, until};

/// Kills the leader, applies `harm` to its data folder, and checks that it rejoins as a voter. Returns its log.
async fn regains_its_vote(mode: Mode, harm: fn(&Path)) -> String {
    lower_priority();
    let mut cluster = Cluster::of(3, mode).start().await;
    let workload = Workload::start(&cluster).await;
    workload.progress(&cluster, "at first").await;
    let victim = cluster.leader().await;
    cluster.kill(&[victim]).await;
    harm(&cluster.data(victim));
    cluster.start(victim);
    cluster.until_voting(victim).await;
    workload.progress(&cluster, "after the repair").await;

    // No majority is left without the repaired member.
    cluster.kill(&[(victim + 1) % 3]).await;
    workload.progress(&cluster, "on the regained vote").await;
    let set_aside = || files(&cluster.data(victim), |name| name.starts_with("damaged-"));
    until("the damaged files are removed", async || set_aside().is_empty()).await;
    workload.check().await;
    cluster.process(victim).output()
}

#[tokio::test]
async fn an_emptied_member_regains_its_vote() {
    for mode in Mode::ALL {
        eprintln!("mode {mode}");
        regains_its_vote(mode, |data| fs::remove_dir_all(data).unwrap()).await;
    }
}

#[tokio::test]
async fn a_member_with_a_flipped_bit_in_its_log_regains_its_vote() {
    let output = regains_its_vote(Mode::Tree, |data| {
        let segment = &files(data, |name| name.ends_with(".log"))[0];
        let mut bytes = fs::read(segment).unwrap();
        let key = bytes.windows(4).position(|window| window == b"key0").expect("a put is in the log");
        bytes[key] ^= 1;
        fs::write(segment, bytes).unwrap();
    })
    .await;
    assert!(output.contains("fails its checksum"), "{output}");
}

#[tokio::test]
async fn a_late_member_catches_up_by_snapshot_without_an_election() {
    for mode in Mode::ALL {
        eprintln!("mode {mode}");
        let mut cluster = Cluster::of(3, mode).with_frequent_snapshots().start().await;
        let workload = Workload::start(&cluster).await;
        workload.progress(&cluster, "at first").await;
        let leader = cluster.leader().await;
        let (late, term) = ((leader + 1) % 3, cluster.metric(leader, "epiraft_term"));
        cluster.kill(&[late]).await;
        cluster.client(leader).await.put("missed", "by one").await.unwrap();
        cluster.outrun_log().await;
        cluster.start(late);
        workload.progress(&cluster, "after catching up").await;
        assert!(cluster.metric(late, "epiraft_snapshots_received_total") >= Some(1.0));
        assert_eq!(cluster.client(late).await.get_serializable("missed").await.unwrap().as_deref(), Some("by one"));
        assert_eq!(cluster.metric(late, "epiraft_term"), term);
        workload.check().await;
    }
}
