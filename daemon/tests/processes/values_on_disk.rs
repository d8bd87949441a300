//! Values that have left memory are read back rightly by every call, and their space comes back.

use std::fs;

use api::client::{self, Tls};
use api::proto::compare::{CompareResult, CompareTarget, TargetUnion};
use api::proto::range_request::{SortOrder, SortTarget};
use api::proto::request_op::Request;
use api::proto::response_op::Response;
use api::proto::watch_request::RequestUnion;
use api::proto::{Compare, DeleteRangeRequest, PutRequest, RangeRequest, RequestOp, TxnRequest};
use api::proto::{WatchCreateRequest, WatchRequest};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use protocol::Mode;
use serde_json::json;

use super::backup::inspected;
use crate::harness::users::Login;
use crate::harness::values::{Values, find_value, value_file_bytes};
use crate::harness::{Cluster, bulk, lower_priority, succeeds, until, within_deadline};

const KEYS: usize = 40;
const OLD: Values = Values::new(KEYS, 3000);
const NEW: Values = OLD.in_round(1);
/// The revision at which [`with_two_versions_on_disk`] writes [`OLD`].
const OLD_REVISION: i64 = 2;

/// Starts a lone member that has [`OLD`] and then [`NEW`] in its value files, and in no segment of its log.
async fn with_two_versions_on_disk() -> Cluster {
    let cluster = Cluster::of(1, Mode::Tree).with_frequent_snapshots().start().await;
    let mut client = cluster.client(0).await;
    assert_eq!([OLD.write(&mut client).await, NEW.write(&mut client).await], [OLD_REVISION, OLD_REVISION + 1]);
    cluster.outrun_log().await;
    assert!([OLD, NEW].iter().all(|values| find_value(&cluster.data(0), &values.value(0)).is_some()));
    cluster
}

/// Each kind of read follows a kill of its own, so that no earlier read has put its values in the cache.
#[tokio::test]
async fn every_kind_of_read_finds_the_values_after_a_kill() {
    let mut cluster = with_two_versions_on_disk().await;
    let mut client = cluster.crash_and_restart(0).await;
    assert!(client.value(7).await.unwrap() == NEW.value(7));
    NEW.assert_are(0..KEYS, &client.0.range(bulk::range()).await.unwrap().get_ref().kvs);

    let mut client = cluster.crash_and_restart(0).await;
    for first in (0..KEYS).step_by(7) {
        let request = RangeRequest { key: bulk::key(first), limit: 7, revision: OLD_REVISION, ..bulk::range() };
        let page = client.0.range(request).await.unwrap().into_inner();
        OLD.assert_are(first..KEYS.min(first + 7), &page.kvs);
        assert_eq!(page.more, first + 7 < KEYS);
    }

    let mut client = cluster.crash_and_restart(0).await;
    let mut by_value = Vec::from_iter(0..KEYS);
    by_value.sort_by_key(|&number| NEW.value(number));
    let sorted = |order: SortOrder, limit| RangeRequest {
        sort_target: SortTarget::Value.into(),
        sort_order: order.into(),
        limit,
        ..bulk::range()
    };
    let highest = client.0.range(sorted(SortOrder::Descend, 5)).await.unwrap().into_inner();
    NEW.assert_are(by_value.iter().copied().rev().take(5), &highest.kvs);
    NEW.assert_are(by_value, &client.0.range(sorted(SortOrder::Ascend, 0)).await.unwrap().get_ref().kvs);

    cluster.crash_and_restart(0).await;
    let RangeRequest { key, range_end, .. } = bulk::range();
    let body = json!({ "key": STANDARD.encode(&key), "range_end": STANDARD.encode(&range_end) });
    let answer = Login::none(&cluster, 0).post("kv/range", body).unwrap();
    let found = answer["kvs"].as_array().unwrap().iter().map(|held| held["value"].as_str().unwrap());
    assert!(found.eq((0..KEYS).map(|number| STANDARD.encode(NEW.value(number)))), "JSON has other values");

    cluster.crash_and_restart(0).await;
    let all = WatchCreateRequest { key, range_end, start_revision: OLD_REVISION, prev_kv: true, ..Default::default() };
    let request = WatchRequest { request_union: Some(RequestUnion::CreateRequest(all)) };
    let (_requests, mut answers) = client::watch(cluster.channel(0, &Tls::default()).await, request).await.unwrap();
    let mut events = Vec::new();
    while events.len() < 2 * KEYS {
        events.extend(within_deadline("the watch answers", answers.message()).await.unwrap().unwrap().events);
    }
    let (written, replaced): (Vec<_>, Vec<_>) = events.into_iter().map(|it| (it.kv.unwrap(), it.prev_kv)).unzip();
    OLD.assert_are(0..KEYS, &written[..KEYS]);
    NEW.assert_are(0..KEYS, &written[KEYS..]);
    OLD.assert_are(0..KEYS, &Vec::from_iter(replaced.into_iter().flatten()));
}

/// Each write uses a key of its own, so that no earlier one has put its value in the cache.
#[tokio::test]
async fn writes_that_need_a_stored_value_find_it_and_have_the_same_outcome_after_a_kill() {
    let mut cluster = with_two_versions_on_disk().await;
    let mut client = cluster.crash_and_restart(0).await;
    let put = |number| PutRequest { key: bulk::key(number), value: "put".into(), ..Default::default() };
    let compares = [
        (0, CompareResult::Equal, NEW.value(0), true),
        (1, CompareResult::Equal, OLD.value(1), false),
        (2, CompareResult::NotEqual, NEW.value(2), false),
        (3, CompareResult::Greater, NEW.value(3).slice(..NEW.bytes - 1), true),
        (4, CompareResult::Less, NEW.value(4), false),
    ];
    for (number, result, value, holds) in compares.clone() {
        let (target, target_union) = (CompareTarget::Value.into(), Some(TargetUnion::Value(value)));
        let compare = Compare { key: bulk::key(number), result: result.into(), target, target_union, ..<_>::default() };
        let get = Request::RequestRange(RangeRequest { key: bulk::key(number), ..Default::default() });
        let [get, put] = [get, Request::RequestPut(put(number))].map(|request| RequestOp { request: Some(request) });
        let txn = TxnRequest { compare: vec![compare], success: vec![get.clone(), put], failure: vec![get] };
        let answer = client.0.txn(txn).await.unwrap().into_inner();
        assert_eq!(answer.succeeded, holds, "the compare of key {number}");
        let Some(Response::ResponseRange(found)) = &answer.responses[0].response else { panic!("{answer:?}") };
        NEW.assert_are([number], &found.kvs);
    }
    client.0.put(PutRequest { key: bulk::key(5), ignore_value: true, ..Default::default() }).await.unwrap();
    let replaced = client.0.put(PutRequest { prev_kv: true, ..put(6) }).await.unwrap().into_inner().prev_kv;
    NEW.assert_are([6], replaced.as_slice());
    let delete = DeleteRangeRequest { key: bulk::key(7), range_end: bulk::key(10), prev_kv: true };
    NEW.assert_are(7..10, &client.0.delete_range(delete).await.unwrap().get_ref().prev_kvs);

    let before = client.0.range(bulk::range()).await.unwrap().into_inner().kvs;
    assert!(compares.iter().all(|(number, .., holds)| (before[*number].value == "put") == *holds));
    assert!(before[5].value == NEW.value(5) && before[5].version == 3, "`ignore_value` has not kept the value");
    let mut client = cluster.crash_and_restart(0).await;
    assert!(client.0.range(bulk::range()).await.unwrap().get_ref().kvs == before, "the replay has another outcome");

    // The put with `ignore_value` must keep its value when the version that it came from is compacted and merged away.
    client.delete_and_compact(10..KEYS).await;
    let (revision, _) = client.put("later", "").await.unwrap();
    client.compact(revision).await;
    cluster.outrun_log().await;
    let mut client = cluster.crash_and_restart(0).await;
    assert!(client.0.range(bulk::range()).await.unwrap().get_ref().kvs == before[..7], "a value has changed");
}

/// Deletes nearly all keys, and compacts. If `compacts_again`, a put and a second compaction follow.
async fn disk_space_comes_back(compacts_again: bool) {
    lower_priority();
    let (all, kept) = (Values::new(1000, 8 << 10), Values::new(10, 8 << 10));
    let mut cluster = Cluster::of(1, Mode::Tree).with_frequent_snapshots().start().await;
    let (data, mut client) = (cluster.data(0), cluster.client(0).await);
    all.write(&mut client).await;
    until("the values are on disk", async || value_file_bytes(&data) >= all.keys * all.bytes).await;

    // The keys that stay share a file with deleted ones. Too little follows to cause a checkpoint by its size.
    client.delete_and_compact(kept.keys..all.keys).await;
    if compacts_again {
        let (revision, _) = client.put("later", "").await.unwrap();
        client.compact(revision).await;
    }
    until("the files have shrunk", async || value_file_bytes(&data) < 1 << 20).await;
    let is_exported = async || cluster.metric(0, "epiraft_value_file_bytes") == Some(value_file_bytes(&data) as f64);
    until("the metric has the files' size", is_exported).await;
    // The kernel frees the space of a deleted file only once it is closed.
    let descriptors = format!("/proc/{}/fd", cluster.process(0).id());
    until("no deleted value file is open", async || {
        let mut open = fs::read_dir(&descriptors).unwrap().filter_map(|link| fs::read_link(link.ok()?.path()).ok());
        !open.any(|file| file.to_string_lossy().ends_with(".values (deleted)"))
    })
    .await;
    kept.assert_held(&cluster, 0).await;
    cluster.crash_and_restart(0).await;
    kept.assert_held(&cluster, 0).await;
}

#[tokio::test]
async fn disk_space_comes_back_after_deletes_and_a_later_compaction() {
    disk_space_comes_back(true).await;
}

/// A cluster that refuses puts has no later revision to compact at.
#[tokio::test]
async fn disk_space_comes_back_after_a_compaction_at_the_revision_of_the_delete() {
    disk_space_comes_back(false).await;
}

#[tokio::test]
async fn a_late_member_is_sent_trimmed_entries_from_disk_and_needs_no_snapshot() {
    let mut cluster = Cluster::of(3, Mode::Tree).with_frequent_snapshots().start_voting().await;
    let leader = cluster.leader().await;
    let (late, mut client) = ((leader + 1) % 3, cluster.client(leader).await);
    cluster.kill(&[late]).await;
    for values in [OLD, NEW] {
        values.write(&mut client).await;
        for member in cluster.running() {
            let is_saved = async || find_value(&cluster.data(member), &values.value(0)).is_some();
            until("a checkpoint holds the values", is_saved).await;
        }
    }
    cluster.start(late);
    NEW.assert_held(&cluster, late).await;
    assert_eq!(cluster.metric(late, "epiraft_snapshots_received_total"), Some(0.0));
}

#[tokio::test]
async fn values_on_disk_and_their_history_come_through_backups_and_conversions() {
    let mut cluster = with_two_versions_on_disk().await;
    // This value is only in the log, so a backup must draw on both places.
    cluster.crash_and_restart(0).await.put("tail", &"t".repeat(100)).await.unwrap();
    succeeds(&mut cluster.command("snapshot save live")).await;
    cluster.kill(&[0]).await;
    succeeds(&mut cluster.command("snapshot save stopped --config n0/epiraft.toml")).await;
    succeeds(&mut cluster.command("snapshot convert live --to etcd --out converted")).await;

    let hash = inspected(&cluster.path("live"), "state hash").await;
    for file in ["live", "stopped", "converted"].map(|name| cluster.path(name)) {
        eprintln!("{}", file.display());
        assert_eq!(inspected(&file, "keys").await, (KEYS + 1).to_string());
        assert_eq!(inspected(&file, "state hash").await, hash);
        let restored = Cluster::of(1, Mode::Tree).restored_from(&file).start().await;
        assert!(find_value(&restored.data(0), &NEW.value(0)).is_some(), "the restored values are not on disk");
        NEW.assert_held(&restored, 0).await;
        OLD.assert_listed(&mut restored.client(0).await, OLD_REVISION).await;
        assert_eq!(restored.read(0, "tail").await, Some("t".repeat(100)));
    }
}
