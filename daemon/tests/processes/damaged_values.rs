//! A bit flips in a value file of a running member. The member never serves the wrong value, and repairs it if it has
//! peers.

use std::fs;
use std::path::PathBuf;

use api::client::{self, Code, Status, Tls};
use api::proto::compare::{CompareTarget, TargetUnion};
use api::proto::request_op::Request;
use api::proto::watch_request::RequestUnion;
use api::proto::{Compare, PutRequest, RangeRequest, RequestOp, TxnRequest, WatchCreateRequest, WatchRequest};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use protocol::Mode;
use serde_json::json;

use crate::harness::folders::set_aside;
use crate::harness::users::Login;
use crate::harness::values::{Values, damage_value, find_value};
use crate::harness::{Cluster, bulk, eventually, finish, until, within_deadline};

const VALUES: Values = Values::new(20, 3000);
/// The number of the key whose value is damaged.
const HARMED: usize = 11;
const UNREADABLE: &str = "cannot read a stored value";

fn assert_unreadable(status: &Status) {
    assert!(status.code() == Code::Unavailable && status.message().contains(UNREADABLE), "{status:?}");
}

/// A cluster in which one value is damaged at one member.
struct Damaged {
    cluster: Cluster,
    member: usize,
    /// That member's `identity` file before the damage, which holds its folder id.
    identity: Vec<u8>,
    file: PathBuf,
}

impl Damaged {
    /// Damages the leader, or else a follower. `storage` is a line for that table of the config file.
    async fn start(size: usize, storage: &str, is_leader: bool) -> Self {
        let builder = Cluster::of(size, Mode::Tree).with_frequent_snapshots().with("storage", storage);
        let cluster = builder.start_voting().await;
        let member = (cluster.leader().await + usize::from(!is_leader)) % size;
        VALUES.write(&mut cluster.client(member).await).await;
        cluster.outrun_log().await;
        let identity = fs::read(cluster.data(member).join("identity")).unwrap();
        let file = damage_value(&cluster.data(member), &VALUES.value(HARMED));
        Self { cluster, member, identity, file }
    }

    /// Checks that the member repairs only that value, and keeps its folder and its vote. The repair must last through a
    /// restart with no peer to ask.
    async fn assert_repaired(self) {
        let Self { mut cluster, member, identity, file } = self;
        let data = cluster.data(member);
        cluster.until_counted(member, "epiraft_values_repaired_total", 1.0).await;
        cluster.until_counted(member, "epiraft_value_read_failures_total", 1.0).await;
        cluster.until_logged(member, &["WARN", &file.file_stem().unwrap().to_string_lossy()]).await;
        until("the right value is on disk again", async || find_value(&data, &VALUES.value(HARMED)).is_some()).await;
        until("nothing is unreadable", async || cluster.total("epiraft_unreadable_values") == 0.0).await;
        VALUES.assert_held(&cluster, member).await;
        assert_eq!(cluster.total("epiraft_values_repaired_total"), 1.0);
        assert_eq!(cluster.total("epiraft_snapshots_received_total"), 0.0);
        assert_eq!(cluster.total("epiraft_state_disagreements_total"), 0.0);
        assert_eq!(cluster.metric(member, "epiraft_has_vote"), Some(1.0));
        let follower = cluster.all_but(cluster.leader().await).into_iter().find(|&other| other != member);
        cluster.assert_vote_counts(member, follower.unwrap()).await;

        cluster.kill(&cluster.running()).await;
        cluster.start(member);
        let mut client = cluster.client(member).await;
        until("it answers", async || client.get_serializable("ready").await.is_ok()).await;
        VALUES.assert_listed(&mut client, 0).await;
        assert!(set_aside(&data).is_empty() && fs::read(data.join("identity")).unwrap() == identity);
    }
}

#[tokio::test]
async fn the_scrub_finds_a_damaged_value_that_nobody_reads_and_a_peer_repairs_it() {
    let damaged = Damaged::start(3, r#"scrub_interval = "1s""#, false).await;
    damaged.cluster.until_counted(damaged.member, "epiraft_scrubbed_bytes_total", 1.0).await;
    damaged.assert_repaired().await;
}

#[tokio::test]
async fn a_read_of_a_damaged_value_fails_alone_and_a_peer_repairs_the_value() {
    let damaged = Damaged::start(3, "", true).await;
    let (cluster, mut client) = (&damaged.cluster, damaged.cluster.client(damaged.member).await);
    assert_unreadable(&client.value(HARMED).await.unwrap_err());
    assert!(client.value(HARMED + 1).await.unwrap() == VALUES.value(HARMED + 1));
    VALUES.assert_held(cluster, cluster.all_but(damaged.member)[0]).await;
    let served = async || client.value(HARMED).await.inspect_err(assert_unreadable).ok();
    assert!(eventually("the value is served", served).await == VALUES.value(HARMED));
    damaged.assert_repaired().await;
}

/// A member that took the compare for failed would diverge from its peers, so it must wait for the repair.
#[tokio::test]
async fn a_txn_that_compares_a_damaged_value_has_the_same_outcome_at_every_member() {
    let damaged = Damaged::start(3, "", false).await;
    let (target, target_union) = (CompareTarget::Value.into(), Some(TargetUnion::Value(VALUES.value(HARMED))));
    let compare = vec![Compare { key: bulk::key(HARMED), target, target_union, ..Default::default() }];
    let put = Request::RequestPut(PutRequest { key: "equal".into(), value: "yes".into(), ..Default::default() });
    let txn = TxnRequest { compare, success: vec![RequestOp { request: Some(put) }], failure: Vec::new() };
    let mut client = damaged.cluster.client(damaged.cluster.leader().await).await;
    assert!(client.0.txn(txn).await.unwrap().get_ref().succeeded);
    assert_eq!(damaged.cluster.read(damaged.member, "equal").await.as_deref(), Some("yes"));
    damaged.assert_repaired().await;
}

#[tokio::test]
async fn a_lone_member_with_a_damaged_value_serves_the_other_keys() {
    let Damaged { mut cluster, .. } = Damaged::start(1, "", true).await;
    for run in ["before a restart", "after a restart"] {
        let mut client = cluster.client(0).await;
        assert_unreadable(&client.value(HARMED).await.unwrap_err());
        let with_neighbours = RangeRequest { key: bulk::key(HARMED - 1), limit: 3, ..bulk::range() };
        assert_unreadable(&client.0.range(with_neighbours).await.unwrap_err());
        for number in (0..VALUES.keys).filter(|&number| number != HARMED) {
            assert!(client.value(number).await.unwrap() == VALUES.value(number), "key {number}, {run}");
        }
        let keys = client.0.range(RangeRequest { keys_only: true, ..bulk::range() }).await.unwrap().into_inner();
        assert_eq!(keys.kvs.len(), VALUES.keys);
        client.put(run, "taken").await.unwrap();
        cluster.until_counted(0, "epiraft_unreadable_values", 1.0).await;
        cluster.until_logged(0, &["WARN", "has no peer", "the key"]).await;
        cluster.crash_and_restart(0).await;
    }

    // Neither JSON, a watch nor a backup passes the wrong value on.
    let over_json = Login::none(&cluster, 0).post("kv/range", json!({ "key": STANDARD.encode(bulk::key(HARMED)) }));
    assert!(over_json.as_ref().is_err_and(|error| error.contains(UNREADABLE)), "{over_json:?}");
    let history = WatchCreateRequest { key: bulk::key(HARMED), start_revision: 1, ..Default::default() };
    let request = WatchRequest { request_union: Some(RequestUnion::CreateRequest(history)) };
    let watch = async {
        let (_requests, mut answers) = client::watch(cluster.channel(0, &Tls::default()).await, request).await?;
        while let Some(answer) = answers.message().await? {
            assert!(answer.events.is_empty(), "the watch has delivered the damaged value");
        }
        Ok(())
    };
    assert_unreadable(&within_deadline("the watch fails", watch).await.unwrap_err());
    let (code, output) = finish(&mut cluster.command("snapshot save backup"), "").await;
    assert!(code == Some(1) && !cluster.path("backup").exists(), "{code:?}: {output}");

    // An operator who knows the value can write it again, and compact the damaged version away.
    let mut client = cluster.client(0).await;
    let put = PutRequest { key: bulk::key(HARMED), value: VALUES.value(HARMED), ..Default::default() };
    client.0.put(put).await.unwrap();
    let (revision, _) = client.put("later", "").await.unwrap();
    client.compact(revision).await;
    VALUES.assert_held(&cluster, 0).await;
    until("nothing is unreadable", async || cluster.metric(0, "epiraft_unreadable_values") == Some(0.0)).await;
    assert!(set_aside(&cluster.data(0)).is_empty());
}

/// A long response is sent in pieces, and gRPC cannot put a status in the middle of a message. The client then sees a
/// message that is cut short, and never a result that lacks the value.
#[tokio::test]
async fn a_long_response_that_meets_a_damaged_value_fails_as_a_whole() {
    let Damaged { cluster, .. } = Damaged::start(1, "", true).await;
    let status = cluster.client(0).await.0.range(bulk::range()).await.unwrap_err();
    assert!([Code::Unavailable, Code::Internal].contains(&status.code()), "{status:?}");
}
