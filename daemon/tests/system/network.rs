//! Network failures that have stopped other Raft systems, on real processes with the default timers.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use protocol::Mode;
use tokio::task::JoinSet;

use crate::harness::workload::Workload;
use crate::harness::{Client, Cluster, PEER_PORT, Subnet, until};
use crate::namespace::isolated;
use crate::terms;

const SERVICE_TIME: Duration = Duration::from_secs(8);
/// Longer than a link's timeout and the longest wait before a campaign, together.
const EVERY_TIMEOUT: Duration = Duration::from_secs(4);
/// How long a client waits before it retries. Waiting for the member's own request timeout would measure that timeout,
/// and not how soon the cluster recovers.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(1);

/// Starts a cluster, and waits until every link is up. Returns the cluster, its leader and the followers.
async fn healthy(size: usize) -> (Cluster, usize, Vec<usize>) {
    let cluster = Cluster::of(size, Mode::Tree).start().await;
    cluster.until_meshed().await;
    let leader = cluster.leader().await;
    let followers = cluster.all_but(leader);
    (cluster, leader, followers)
}

async fn write_and_read(client: &mut Client) -> Option<()> {
    let value = rand::random::<u64>().to_string();
    // A write that was given up on may still land, so each attempt has its own key.
    let key = format!("probe/{value}");
    client.put(&key, &value).await.ok()?;
    assert_eq!(client.get(&key).await.ok()?, Some(value));
    Some(())
}

/// Checks that every member of `group` serves a write and a linearizable read within `SERVICE_TIME`.
async fn serves(cluster: &Cluster, group: &[usize]) {
    let (start, mut members) = (Instant::now(), JoinSet::new());
    for &member in group {
        let mut client = cluster.client(member).await;
        members.spawn(async move {
            loop {
                let served = tokio::time::timeout(CLIENT_TIMEOUT, write_and_read(&mut client)).await;
                assert!(start.elapsed() < SERVICE_TIME, "n{member} did not serve within {SERVICE_TIME:?}");
                if served == Ok(Some(())) {
                    break;
                }
                tokio::time::sleep(CLIENT_TIMEOUT / 20).await;
            }
        });
    }
    members.join_all().await;
}

/// Checks that `group` serves in time, and that it keeps serving until every timeout could have fired.
async fn keeps_serving(cluster: &Cluster, group: &[usize]) {
    let start = Instant::now();
    serves(cluster, group).await;
    eprintln!("served after {:?}", start.elapsed());
    let recovered = Instant::now();
    while recovered.elapsed() < EVERY_TIMEOUT {
        tokio::time::sleep(CLIENT_TIMEOUT / 4).await;
        serves(cluster, group).await;
    }
}

async fn until_unreachable(cluster: &Cluster, member: usize, peers: u32) {
    let counted = async || cluster.metric(member, "epiraft_unreachable_peers") == Some(peers.into());
    until(&format!("n{member} cannot reach {peers} peers"), counted).await;
}

#[test]
fn txns_and_watches_stay_in_order_when_leaders_are_cut_off() {
    isolated(async |network| {
        let (cluster, ..) = healthy(5).await;
        let workload = Workload::start(&cluster).await;
        workload.progress(&cluster, "at first").await;
        for size in [1, 2] {
            let leader = cluster.leader().await;
            let mut majority = cluster.all_but(leader);
            majority.truncate(5 - size);
            network.allow_only(&cluster, |from, to| majority.contains(&from) == majority.contains(&to)).await;
            let leads = |member: &usize| cluster.metric(*member, "epiraft_is_leader") == Some(1.0);
            until("the majority has a leader", async || majority.iter().any(leads)).await;
            // Until now the clients have asked both sides. Those that wait on the minority would only slow the test.
            workload.keep_to(&cluster, &majority).await;
            workload.progress_of(&majority, "in the majority").await;
            workload.follow(&cluster).await;
            network.heal().await;
            workload.progress(&cluster, "after healing").await;
        }
        workload.check().await;
    });
}

#[test]
fn one_cut_link_of_the_leader_causes_no_election() {
    isolated(async |network| {
        let (cluster, leader, followers) = healthy(3).await;
        let (before, elections) = (terms(&cluster), cluster.total("epiraft_elections_total"));
        network.allow_only(&cluster, |from, to| [from, to].contains(&followers[0])).await;
        keeps_serving(&cluster, &[0, 1, 2]).await;
        assert_eq!((terms(&cluster), cluster.total("epiraft_elections_total")), (before, elections));
        until_unreachable(&cluster, leader, 1).await;
        assert!(cluster.metric(followers[0], "epiraft_messages_relayed_total") > Some(0.0));
        assert!(cluster.metric(leader, "epiraft_tree_changes_total") > Some(0.0));
    });
}

#[test]
fn all_serve_when_only_the_links_of_one_follower_survive() {
    isolated(async |network| {
        let (cluster, leader, followers) = healthy(5).await;
        network.allow_only(&cluster, |from, to| [from, to].contains(&followers[0])).await;
        keeps_serving(&cluster, &[0, 1, 2, 3, 4]).await;
        until_unreachable(&cluster, leader, 3).await;
    });
}

#[test]
fn four_elect_through_a_hub_whose_log_is_behind() {
    isolated(async |network| {
        let (cluster, leader, followers) = healthy(5).await;
        let hub = followers[0];
        network.allow_only(&cluster, |from, to| ![from, to].contains(&hub)).await;
        cluster.client(leader).await.put("missed", "by the hub").await.unwrap();
        until_unreachable(&cluster, hub, 4).await;
        assert_eq!(cluster.client(hub).await.get_serializable("missed").await.unwrap(), None);

        network.allow_only(&cluster, |from, to| [from, to].contains(&hub) && ![from, to].contains(&leader)).await;
        keeps_serving(&cluster, &followers).await;
        assert_eq!(cluster.client(hub).await.get("missed").await.unwrap().as_deref(), Some("by the hub"));
        assert_ne!(cluster.leader().await, leader);
    });
}

#[test]
fn five_in_a_line_serve_with_the_leader_at_one_end() {
    isolated(async |network| {
        let (cluster, leader, mut line) = healthy(5).await;
        line.push(leader);
        network
            .allow_only(&cluster, |from, to| line.windows(2).any(|pair| pair == [from, to] || pair == [to, from]))
            .await;
        keeps_serving(&cluster, &line).await;
        until_unreachable(&cluster, leader, 3).await;
    });
}

#[test]
fn a_leader_that_hears_nothing_steps_down() {
    isolated(async |network| {
        let (cluster, leader, followers) = healthy(5).await;
        network.allow_only(&cluster, |_, to| to != leader).await;
        keeps_serving(&cluster, &followers).await;
        assert_eq!(cluster.metric(leader, "epiraft_is_leader"), Some(0.0));
    });
}

#[test]
fn a_follower_that_receives_nothing_for_a_while_or_restarts_changes_no_term() {
    isolated(async |network| {
        let (mut cluster, leader, followers) = healthy(5).await;
        let (deaf, before) = (followers[0], terms(&cluster));
        network.allow_only(&cluster, |_, to| to != deaf).await;
        keeps_serving(&cluster, &cluster.all_but(deaf)).await;
        until("it misses its leader", async || cluster.metric(deaf, "epiraft_has_leader") == Some(0.0)).await;
        network.heal().await;
        serves(&cluster, &[0, 1, 2, 3, 4]).await;

        cluster.kill(&[deaf]).await;
        cluster.start(deaf);
        keeps_serving(&cluster, &[0, 1, 2, 3, 4]).await;
        assert_eq!((terms(&cluster), cluster.leader().await), (before, leader));
    });
}

#[test]
fn a_snapshot_crosses_a_lossy_path_with_a_small_mtu() {
    isolated(async |network| {
        let mut cluster = Cluster::of(3, Mode::Tree).with_frequent_snapshots().start().await;
        let leader = cluster.leader().await;
        let (late, mut writer) = (cluster.all_but(leader)[0], cluster.client(leader).await);
        cluster.until_voting(late).await;
        cluster.kill(&[late]).await;
        let entries: Vec<_> = (0..8).map(|number| (number.to_string(), number.to_string().repeat(256 << 10))).collect();
        for (key, value) in &entries {
            writer.put(key, value).await.unwrap();
        }
        cluster.outrun_log().await;
        network.limit_mtu_and_drop(1280, 15).await;
        cluster.start(late);
        let mut reader = cluster.client(late).await;
        for (key, value) in &entries {
            let holds = async || reader.get_serializable(key).await.unwrap().as_ref() == Some(value);
            until(&format!("it holds key {key}"), holds).await;
        }
        serves(&cluster, &[0, 1, 2]).await;
        assert!(cluster.metric(late, "epiraft_snapshots_received_total") >= Some(1.0));
        assert!(cluster.metric(late, r#"epiraft_received_bytes_total{kind="chunk"}"#) > Some(1e6));
        // Two megabytes are over 1,700 datagrams, of which about 260 are lost.
        assert!(network.dropped().await > 150);
    });
}

/// Writes the files of three members that know each other by the host names `n0.test`, `n1.test` and `n2.test`.
async fn known_by_host_names() -> Cluster {
    let cluster = Cluster::of(3, Mode::Tree).init().await;
    for (file, member) in cluster.all().flat_map(|file| [0, 1, 2].map(|member| (file, member))) {
        let address = format!("{}:{PEER_PORT}", cluster.subnet.host(member));
        cluster.edit_config(file, &address, &format!("n{member}.test:{PEER_PORT}"));
    }
    cluster
}

fn publish(hosts: &Path, subnets: [Subnet; 3]) {
    let lines = [0, 1, 2].map(|member| format!("{} n{member}.test\n", subnets[member].host(member)));
    fs::write(hosts, lines.concat()).unwrap();
}

#[test]
fn members_redial_the_last_known_addresses_while_the_name_server_is_silent() {
    isolated(async |network| {
        let (hosts, (name_server, _settings)) = (network.hosts_file().await, network.silent_name_server().await);
        let mut cluster = known_by_host_names().await;
        publish(hosts.path(), [cluster.subnet; 3]);
        cluster.start_each(&[0, 1, 2]);
        cluster.until_serving().await;
        cluster.until_meshed().await;
        for member in cluster.all() {
            cluster.until_voting(member).await;
        }

        fs::write(hosts.path(), "").unwrap();
        network.allow_only(&cluster, |_, _| false).await;
        cluster.kill(&[cluster.leader().await]).await;
        until("the survivors have no link left", async || cluster.total("epiraft_unreachable_peers") == 4.0).await;
        name_server.set_nonblocking(true).unwrap();
        until("a lookup is under way", async || name_server.recv(&mut [0; 512]).is_ok()).await;
        network.heal().await;
        serves(&cluster, &cluster.running()).await;
    });
}

#[test]
fn members_that_return_with_new_addresses_find_each_other() {
    isolated(async |network| {
        let hosts = network.hosts_file().await;
        let publish = |subnets| publish(hosts.path(), subnets);
        let mut cluster = known_by_host_names().await;
        let (old, new) = (cluster.subnet, Subnet::fresh());
        publish([old; 3]);
        cluster.all().for_each(|member| cluster.start(member));
        cluster.until_serving().await;
        cluster.client(0).await.put("key", "from before").await.unwrap();
        cluster.kill(&[0, 1, 2]).await;

        // Each starts while the others' names are stale, so it must resolve them anew at a later dial.
        for member in cluster.all() {
            publish([0, 1, 2].map(|named| if named == member { new } else { old }));
            cluster.start(member);
            cluster.client(member).await;
        }
        publish([new; 3]);
        serves(&cluster, &[0, 1, 2]).await;
        assert_eq!(cluster.client(2).await.get("key").await.unwrap().as_deref(), Some("from before"));
    });
}
