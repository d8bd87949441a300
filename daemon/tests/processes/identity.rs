//! How the cluster decides which process is a member, when a name is reused, a copy runs beside the original, or
//! addresses change.

use std::fs;

use protocol::Mode;

use crate::harness::folders::copy;
use crate::harness::{CLIENT_PORT, Cluster, METRICS_PORT, PEER_PORT, Subnet, finish, succeeds, throughout, until};

/// Kills and removes n2, and adds a new member with the same name at another address. Returns the cluster and the index
/// of the replacement.
async fn reused_name() -> (Cluster, usize) {
    let mut cluster = Cluster::of(3, Mode::Tree).start_voting().await;
    cluster.client(2).await.put("key", "kept").await.unwrap();
    cluster.kill(&[2]).await;
    cluster.until_serving().await;
    succeeds(&mut cluster.ask(0, &["member", "remove", "n2"])).await;
    let mut add = cluster.ask(0, &["member", "add", &format!("n2={}", cluster.subnet.host(3))]);
    succeeds(add.arg("--ca-dir").arg(cluster.path("")).arg("--out").arg(cluster.path("elsewhere"))).await;
    let replacement = cluster.adopt(&cluster.path("elsewhere/n2"));
    cluster.start(replacement);
    cluster.until_voting(replacement).await;
    (cluster, replacement)
}

#[tokio::test]
async fn a_removed_member_stays_removed_when_its_name_is_reused() {
    let (mut cluster, replacement) = reused_name().await;
    cluster.start(2);
    cluster.until_halted(2, "removed").await;
    cluster.assert_vote_counts(replacement, 0).await;

    // The removed member has stored its removal, so it exits even when no peer is there to refuse it.
    cluster.kill(&[1, replacement]).await;
    cluster.start(2);
    cluster.until_halted(2, "removed").await;
}

#[tokio::test]
async fn an_emptied_removed_member_cannot_displace_its_replacement() {
    let (mut cluster, replacement) = reused_name().await;
    cluster.kill(&[replacement]).await;
    fs::remove_dir_all(cluster.data(2)).unwrap();
    cluster.start(2);
    throughout(async || assert_ne!(cluster.metric(2, "epiraft_has_leader"), Some(1.0), "it is let in")).await;
    cluster.until_refused(0, "stray").await;

    cluster.start(replacement);
    assert_eq!(cluster.read(replacement, "key").await.as_deref(), Some("kept"));
    cluster.assert_vote_counts(replacement, 0).await;
}

/// Starts three members, stops n2, and copies n2's folder to a duplicate that listens on another address. Returns the
/// cluster and the index of the duplicate.
async fn with_duplicate() -> (Cluster, usize) {
    let mut cluster = Cluster::of(3, Mode::Tree).start_voting().await;
    cluster.client(2).await.put("key", "kept").await.unwrap();
    cluster.kill(&[2]).await;
    copy(&cluster.home(2), &cluster.path("copy"));
    let duplicate = cluster.adopt(&cluster.path("copy"));
    for (key, port) in [("peer", PEER_PORT), ("client", CLIENT_PORT), ("metrics", METRICS_PORT)] {
        let [from, to] = [2, duplicate].map(|member| format!("{key} = \"{}:{port}\"", cluster.subnet.host(member)));
        cluster.edit_config(duplicate, &from, &to);
    }
    (cluster, duplicate)
}

/// Starts `first`, and starts `second` once `first` serves. One of them is n2 and the other is its duplicate. In either
/// order, the duplicate must exit and n2 must stay.
async fn the_original_stays(mut cluster: Cluster, duplicate: usize, [first, second]: [usize; 2]) {
    cluster.start(first);
    cluster.until_serving().await;
    cluster.until_meshed().await;
    cluster.start(second);
    cluster.until_halted(duplicate, "twin").await;

    // The first peer that meets both processes tells the duplicate to exit, so the other peer may never see it.
    let [original, copied] = [2, duplicate].map(|member| format!("{}:{PEER_PORT}", cluster.subnet.host(member)));
    let warns = |line: &str| ["WARN", "twin", &original, &copied].iter().all(|word| line.contains(word));
    let counts = |peer| cluster.metric(peer, r#"epiraft_peer_refusals_total{reason="twin"}"#) >= Some(1.0);
    let tells = |peer| cluster.log(peer).lines().any(warns) && counts(peer);
    until("a peer names both addresses, and counts the twin", async || tells(0) || tells(1)).await;
    cluster.until_status_fails(0, "sees a twin").await;

    assert_eq!(cluster.read(2, "key").await.as_deref(), Some("kept"));
    cluster.until_meshed().await;
    cluster.assert_vote_counts(2, 0).await;
}

#[tokio::test]
async fn a_duplicate_with_a_copied_folder_stops() {
    let (cluster, duplicate) = with_duplicate().await;
    the_original_stays(cluster, duplicate, [2, duplicate]).await;
}

#[tokio::test]
async fn a_duplicate_with_an_empty_folder_stops() {
    let (cluster, duplicate) = with_duplicate().await;
    fs::remove_dir_all(cluster.data(duplicate)).unwrap();
    the_original_stays(cluster, duplicate, [2, duplicate]).await;
}

#[tokio::test]
async fn a_duplicate_that_linked_first_yields_to_the_member_at_the_registered_address() {
    let (cluster, duplicate) = with_duplicate().await;
    // The duplicate's own config file proves nothing, even if it lists n2 at the duplicate's address.
    let [from, to] = [2, duplicate].map(|member| format!("address = \"{}:", cluster.subnet.host(member)));
    cluster.edit_config(duplicate, &from, &to);
    the_original_stays(cluster, duplicate, [duplicate, 2]).await;
}

/// Rewrites the config files of three members, replacing the addresses in the subnet `old` with the cluster's current
/// ones.
fn readdress(cluster: &Cluster, old: Subnet) {
    for (member, moved) in cluster.all().flat_map(|member| (0..3).map(move |moved| (member, moved))) {
        let [from, to] = [old, cluster.subnet].map(|subnet| format!("{}:", subnet.host(moved)));
        cluster.edit_config(member, &from, &to);
    }
}

#[tokio::test]
async fn members_that_all_have_new_addresses_find_each_other_by_their_files() {
    let mut cluster = Cluster::of(3, Mode::Tree).start_voting().await;
    cluster.client(0).await.put("key", "kept").await.unwrap();
    cluster.kill(&[0, 1, 2]).await;
    let old = std::mem::replace(&mut cluster.subnet, Subnet::fresh());
    readdress(&cluster, old);
    cluster.start_each(&[0, 1, 2]);
    for member in cluster.all() {
        assert_eq!(cluster.read(member, "key").await.as_deref(), Some("kept"));
    }

    for member in cluster.all() {
        let address = cluster.subnet.host(member).to_string();
        succeeds(&mut cluster.ask(0, &["member", "update", &format!("n{member}"), "--address", &address])).await;
    }
    until("all is well", async || finish(&mut cluster.ask(0, &["status"]), "").await.0 == Some(0)).await;
}

#[tokio::test]
async fn a_cluster_that_was_moved_by_copying_notices_its_old_machines() {
    let mut old = Cluster::of(3, Mode::Tree).start_voting().await;
    old.kill(&[0, 1, 2]).await;
    let mut new = Cluster::of(3, Mode::Tree).init().await;
    new.all().for_each(|member| copy(&old.home(member), &new.home(member)));
    readdress(&new, old.subnet);
    new.start_each(&[0, 1, 2]);
    new.until_serving().await;
    new.client(0).await.put("key", "new").await.unwrap();

    old.start_each(&[0, 1, 2]);
    new.until_status_fails(0, "sees a twin").await;
    // The old machines have the registered addresses, but the new ones must keep running, because stopping them would
    // lose the write.
    throughout(async || assert_eq!(new.total("epiraft_has_leader"), 3.0)).await;
    assert_eq!(new.read(1, "key").await.as_deref(), Some("new"));
}

#[tokio::test]
async fn a_newcomer_that_cannot_be_dialled_joins() {
    let mut cluster = Cluster::of(3, Mode::Tree).start_voting().await;
    cluster.client(0).await.put("key", "kept").await.unwrap();
    let newcomer = cluster.add(0, &["--learner"]).await;
    let [from, to] = [newcomer, 9].map(|host| format!("peer = \"{}:", cluster.subnet.host(host)));
    cluster.edit_config(newcomer, &from, &to);
    cluster.start(newcomer);
    assert_eq!(cluster.read(newcomer, "key").await.as_deref(), Some("kept"));
}
