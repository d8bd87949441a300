//! Adding and removing members with `epiraft member`, under load.

use protocol::Mode;

use crate::harness::workload::Workload;
use crate::harness::{Cluster, fails, lower_priority, succeeds, until};

async fn remove(cluster: &mut Cluster, member: usize, through: usize) {
    succeeds(&mut cluster.ask(through, &["member", "remove", &format!("n{member}")])).await;
    let (code, output) = cluster.ended(member).await;
    assert!(code == Some(65) && output.contains("has been removed from the cluster"), "{code:?}: {output}");
}

/// Grows from 3 members to `most`, and shrinks to the last 3.
async fn replace_every_member(mode: Mode, most: usize) {
    lower_priority();
    let mut cluster = Cluster::of(3, mode).with_frequent_snapshots().start().await;
    cluster.client(0).await.put("first", "from the founders").await.unwrap();
    cluster.until_serving().await;
    cluster.outrun_log().await;
    let workload = Workload::start(&cluster).await;
    workload.progress(&cluster, "at first").await;
    for through in 2..most - 1 {
        let newcomer = cluster.add(through, &[]).await;
        cluster.start(newcomer);
        cluster.until_voting(newcomer).await;
        workload.follow(&cluster).await;
    }
    workload.progress(&cluster, "at the largest").await;
    assert_eq!(cluster.total("epiraft_members"), (most * most) as f64);
    assert!(cluster.total("epiraft_snapshots_received_total") > 0.0);

    let last = most - 1;
    for member in 0..most - 3 {
        remove(&mut cluster, member, last).await;
        workload.follow(&cluster).await;
        cluster.until_serving().await;
    }
    workload.progress(&cluster, "without the founders").await;
    let list = succeeds(&mut cluster.ask(last, &["member", "list"])).await;
    let listed = |member: &usize| list.split_whitespace().any(|word| word == format!("n{member}"));
    assert_eq!(cluster.all().filter(listed).collect::<Vec<_>>(), cluster.running(), "{list}");

    // The survivors' config files still list removed members, which must not hinder a restart.
    let survivors = cluster.running();
    cluster.kill(&survivors).await;
    survivors.iter().for_each(|member| cluster.start(*member));
    workload.progress(&cluster, "after a restart").await;
    assert_eq!(cluster.client(last).await.get("first").await.unwrap().as_deref(), Some("from the founders"));
    assert_eq!(cluster.total("epiraft_state_disagreements_total"), 0.0);
    workload.check().await;
}

#[tokio::test]
async fn a_cluster_grows_to_fifteen_and_shrinks_to_three_newcomers() {
    replace_every_member(Mode::Tree, 15).await;
}

#[tokio::test]
async fn every_member_is_replaced_in_the_other_modes() {
    for mode in [Mode::Raft, Mode::Gossip, Mode::GossipCommit] {
        eprintln!("mode {mode}");
        replace_every_member(mode, 6).await;
    }
}

#[tokio::test]
async fn a_removed_leader_exits_and_does_not_start_again() {
    let mut cluster = Cluster::of(3, Mode::Tree).start().await;
    let workload = Workload::start(&cluster).await;
    workload.progress(&cluster, "at first").await;
    let leader = cluster.leader().await;
    remove(&mut cluster, leader, (leader + 1) % 3).await;
    workload.progress(&cluster, "without the leader").await;
    fails(&mut cluster.run_command(leader), 65, "removed").await;
    workload.check().await;
}

#[tokio::test]
async fn a_member_answers_the_request_to_remove_it() {
    let mut cluster = Cluster::of(4, Mode::Tree).start().await;
    for member in cluster.all() {
        cluster.until_voting(member).await;
    }
    let leader = cluster.leader().await;
    for member in [(leader + 1) % 4, leader] {
        remove(&mut cluster, member, member).await;
    }
    cluster.until_serving().await;
}

#[tokio::test]
async fn a_new_member_requires_client_certificates_if_the_copied_config_does() {
    let cluster = Cluster::of(1, Mode::Tree).start().await;
    let ask = |arguments: &[&str]| {
        let mut command = cluster.ask(0, arguments);
        command.current_dir(cluster.path(""));
        command
    };
    // The setting takes effect only at the next start, so the running member still serves without TLS.
    cluster.edit_config(0, "[tls]", "[tls]\ninsecure_clients = false");
    succeeds(&mut ask(&["member", "add", &format!("n1={}", cluster.subnet.host(1)), "--learner", "--out", "."])).await;
    assert!(std::fs::read_to_string(cluster.config(1)).unwrap().contains("insecure_clients = false"));
    let with_tls = ["get", "key", "--cacert", "ca.pem", "--cert", "client.pem", "--key", "client-key.pem"];
    fails(&mut ask(&with_tls), 1, "does not use TLS").await;
}

#[tokio::test]
async fn a_stale_peer_list_gets_a_warning_and_the_membership_in_the_log_applies() {
    const WARNING: &str = "[[peers]] of the config file are out of date";
    let mut cluster = Cluster::of(1, Mode::Tree).start().await;
    cluster.kill(&[0]).await;
    cluster.start(0);
    cluster.until_serving().await;
    assert!(!cluster.process(0).output().contains(WARNING));

    let learner = cluster.add(0, &["--learner"]).await;
    cluster.start(learner);
    cluster.until_serving().await;
    cluster.kill(&[0]).await;
    cluster.start(0);
    let warns = |line: &str| line.contains(WARNING) && line.contains("n1");
    until("it warns of the learner", async || cluster.process(0).output().lines().any(warns)).await;
    cluster.until_serving().await;
    assert_eq!(cluster.metric(0, "epiraft_members"), Some(2.0));
}

#[tokio::test]
async fn a_new_member_gets_every_table_of_settings_from_the_copied_config() {
    let lines =
        [("replication", "fanout = 3"), ("storage", "auto_compaction = 5000"), ("limits", r#"quota_bytes = "8GiB""#)];
    let plan = lines.into_iter().fold(Cluster::of(1, Mode::Tree), |plan, (table, line)| plan.with(table, line));
    let mut cluster = plan.start().await;
    let newcomer = cluster.add(0, &["--learner"]).await;
    let text = std::fs::read_to_string(cluster.config(newcomer)).unwrap();
    assert!(lines.iter().all(|(_, line)| text.contains(line)), "{text}");
}

#[tokio::test]
async fn mistakes_in_adding_a_member_are_explained() {
    let mut cluster = Cluster::of(1, Mode::Tree).start().await;
    let newcomer = cluster.add(0, &["--learner"]).await;
    let add = |name: &str, host: usize, options: &str| {
        let mut command = cluster.ask(0, &["member", "add", &format!("{name}={}", cluster.subnet.host(host))]);
        command.args(options.split(' ')).current_dir(cluster.path(""));
        command
    };
    assert!(succeeds(&mut add("n1", 1, "--learner --out .")).await.contains("n1 was added already"));
    for options in ["--out .", "--learner --zone z --out .", "--learner --priority 5 --out ."] {
        fails(&mut add("n1", 1, options), 1, "with another --learner, --zone or --priority").await;
    }
    fails(&mut add("n1", 2, "--out ."), 1, "`epiraft member update`").await;
    fails(&mut add("n2", 2, "--out . --ca-dir absent"), 1, "`init` or `snapshot restore` wrote").await;

    succeeds(&mut cluster.ask(0, &["member", "remove", "n1"])).await;
    cluster.start(newcomer);
    cluster.until_logged(0, &["WARN", "from n1 to n0", "not in the membership"]).await;
}
