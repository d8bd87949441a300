//! Members are killed with SIGKILL under load, and the history stays linearizable.

use protocol::Mode;

use crate::harness::workload::Workload;
use crate::harness::{Cluster, lower_priority};

#[tokio::test]
async fn the_history_survives_the_leader_a_minority_and_all_being_killed() {
    lower_priority();
    for mode in Mode::ALL {
        eprintln!("mode {mode}");
        let mut cluster = Cluster::of(5, mode).start().await;
        let workload = Workload::start(&cluster).await;
        workload.progress(&cluster, "at first").await;

        let leader = cluster.leader().await;
        outage(&mut cluster, &workload, &[leader], "the leader").await;

        // The member that has just caught up stays, so the majority that is left depends on it.
        let (restarted, leader) = (leader, cluster.leader().await);
        let minority: Vec<_> = cluster.all().filter(|member| ![restarted, leader].contains(member)).take(2).collect();
        outage(&mut cluster, &workload, &minority, "a minority").await;

        let all = cluster.running();
        outage(&mut cluster, &workload, &all, "all members").await;
        workload.check().await;
    }
}

async fn outage(cluster: &mut Cluster, workload: &Workload, victims: &[usize], who: &str) {
    cluster.kill(victims).await;
    workload.progress(cluster, &format!("without {who}")).await;
    victims.iter().for_each(|victim| cluster.start(*victim));
    workload.progress(cluster, &format!("after the restart of {who}")).await;
}
