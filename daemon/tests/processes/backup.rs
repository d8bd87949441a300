//! `epiraft snapshot save`, `inspect` and `restore`.

use std::fs;
use std::path::Path;
use std::process::Command;

use protocol::Mode;

use crate::harness::workload::Workload;
use crate::harness::{Cluster, epiraft, fails, http, succeeds, until};

fn snapshot(verb: &str, backup: &Path) -> Command {
    let mut command = epiraft();
    command.args(["snapshot", verb]).arg(backup);
    command
}

fn restore(backup: &Path, out: &Path) -> Command {
    let mut command = snapshot("restore", backup);
    command.arg("--out").arg(out).arg("n0=127.0.0.1");
    command
}

/// Runs `snapshot inspect`, and returns the value on the line that starts with `name`.
pub async fn inspected(backup: &Path, name: &str) -> String {
    let report = succeeds(&mut snapshot("inspect", backup)).await;
    report.lines().find_map(|line| line.strip_prefix(name)).expect(name).trim().to_owned()
}

#[tokio::test]
async fn a_backup_taken_under_load_founds_a_new_cluster() {
    let cluster = Cluster::of(3, Mode::Tree).start().await;
    let workload = Workload::start(&cluster).await;
    workload.progress(&cluster, "at first").await;
    let (backup, mut client) = (cluster.path("backup"), cluster.client(0).await);
    let (before, _) = client.put("marker", "before").await.unwrap();
    succeeds(cluster.ask(1, &["snapshot", "save"]).arg(&backup)).await;
    let (after, _) = client.put("marker", "after").await.unwrap();
    workload.check().await;
    let revision: i64 = inspected(&backup, "revision").await.parse().unwrap();
    assert!((before..after).contains(&revision), "{revision} is not in {before}..{after}");
    assert_eq!(inspected(&backup, "keys").await, "5");

    let said = succeeds(&mut restore(&backup, &cluster.path("restored"))).await;
    let config: toml::Table = fs::read_to_string(cluster.path("restored/n0/epiraft.toml")).unwrap().parse().unwrap();
    let id = config["cluster"].as_str().unwrap();
    assert!(said.contains(&format!("5 keys at revision {revision} into the new cluster {id}.\nFirst stop")), "{said}");
    assert!(said.contains("the new ca.pem"), "{said}");

    let restored = Cluster::of(3, Mode::Tree).restored_from(&backup).start().await;
    for member in restored.all() {
        assert_eq!(restored.client(member).await.get("marker").await.unwrap().as_deref(), Some("before"));
    }
    assert_eq!(restored.client(2).await.put("marker", "anew").await.unwrap().0, revision + 1);

    let bumped = Cluster::of(1, Mode::Tree).restored_from(&backup).option("--bump-revision=1000000").start().await;
    assert_eq!(bumped.client(0).await.put("marker", "anew").await.unwrap().0, revision + 1_000_001);
}

#[tokio::test]
async fn a_backup_reports_whether_it_had_a_quorum_and_where_its_log_ends() {
    let mut cluster = Cluster::of(2, Mode::Tree).start().await;
    // Once both client URLs are in the log, the members append no more entries of their own.
    let listed =
        || http(&cluster.endpoint(0), "/v3/cluster/member/list", "{}").unwrap().1.matches("clientURLs").count();
    until("both client URLs are in the log", async || listed() == 2).await;
    cluster.client(0).await.put("key", "kept").await.unwrap();
    let save =
        async |cluster: &Cluster, name| succeeds(cluster.ask(0, &["snapshot", "save"]).arg(cluster.path(name))).await;
    assert!(!save(&cluster, "whole").await.contains("no quorum"));
    let [term, index] = ["epiraft_term", "epiraft_applied_index"].map(|name| cluster.metric(0, name).unwrap());
    // For a moment after the kill, n0 still believes that there is a leader.
    cluster.kill(&[1]).await;
    assert!(save(&cluster, "alone").await.contains("no quorum"));

    cluster.kill(&[0]).await;
    let said = succeeds(snapshot("save", &cluster.path("stopped")).arg("--config").arg(cluster.config(0))).await;
    assert!(said.contains(&format!("ends in term {term}, at index {index}.")), "{said}");
    assert_eq!(
        inspected(&cluster.path("stopped"), "state hash").await,
        inspected(&cluster.path("whole"), "state hash").await
    );
}

#[tokio::test]
async fn snapshot_newest_picks_the_longest_log_and_refuses_backups_without_a_position() {
    let mut cluster = Cluster::of(3, Mode::Tree).start_voting().await;
    let behind = cluster.all_but(cluster.leader().await)[0];
    let ahead = cluster.all_but(behind);
    cluster.kill(&[behind]).await;
    cluster.client(ahead[0]).await.put("key", "late").await.unwrap();
    succeeds(cluster.ask(ahead[0], &["snapshot", "save"]).arg(cluster.path("live"))).await;
    cluster.kill(&ahead).await;
    for (name, member) in [("behind", behind), ("ahead", ahead[0])] {
        succeeds(snapshot("save", &cluster.path(name)).arg("--config").arg(cluster.config(member))).await;
    }
    assert_eq!(succeeds(&mut cluster.command("snapshot newest behind ahead behind")).await, "ahead\n");
    fails(&mut cluster.command("snapshot newest behind live"), 1, "live does not record where").await;
    fails(&mut cluster.command("snapshot newest behind absent"), 1, "cannot read absent").await;
}

#[tokio::test]
async fn an_oversized_value_from_etcd_is_reported_and_restored() {
    let (folder, mut state) = (tempfile::tempdir().unwrap(), kv::Store::default());
    state.apply(&kv::Command::put("large".into(), vec![7; 9 << 20].into()).encode()).unwrap();
    let file = folder.path().join("etcd.snapshot");
    migrate::Export::of(&state).write(fs::File::create(&file).unwrap()).unwrap();
    assert!(succeeds(&mut snapshot("inspect", &file)).await.contains("a value of 9.0 MiB"));
    let cluster = Cluster::of(2, Mode::Tree).restored_from(&file).start().await;
    assert!(succeeds(&mut cluster.ask(1, &["get", "large"])).await.len() > 9 << 20);
}

#[tokio::test]
async fn nothing_is_overwritten_and_a_corrupt_backup_is_refused() {
    let mut cluster = Cluster::of(1, Mode::Tree).start().await;
    let backup = cluster.path("backup");
    succeeds(cluster.ask(0, &["snapshot", "save"]).arg(&backup)).await;
    let saved = fs::read(&backup).unwrap();
    cluster.client(0).await.put("key", "later").await.unwrap();
    fails(cluster.ask(0, &["snapshot", "save"]).arg(&backup), 1, "exists already").await;
    assert_eq!(fs::read(&backup).unwrap(), saved);

    cluster.kill(&[0]).await;
    fails(&mut restore(&backup, &cluster.path("")), 1, "overwrit").await;
    cluster.start(0);
    cluster.until_serving().await;
    assert_eq!(cluster.client(0).await.get("key").await.unwrap().as_deref(), Some("later"));

    let flipped = |place: usize| {
        let mut bytes = saved.clone();
        bytes[place] ^= 1;
        bytes
    };
    let (corrupt, out) = (cluster.path("corrupt"), cluster.path("restored"));
    let half = saved[..saved.len() / 2].to_vec();
    for (bytes, complaint) in [(flipped(40), "damaged"), (flipped(saved.len() - 1), "damaged"), (half, "cut short")] {
        fs::write(&corrupt, bytes).unwrap();
        fails(&mut snapshot("inspect", &corrupt), 1, complaint).await;
        fails(&mut restore(&corrupt, &out), 1, complaint).await;
        assert!(!out.exists());
    }
}
