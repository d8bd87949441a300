//! The configurable limits, and the quota.

use epiraft_api::proto::WatchCancelRequest;
use epiraft_api::proto::watch_request::RequestUnion;
use epiraft_api::{Limits, client};
use serde_json::{Value, json};

use crate::member::{Kind, Member, eventually, http, with_limits, with_member};
use crate::watches::{Watcher, prefix};

async fn ask(member: &Member, path: &str, body: Value) -> Value {
    http(member.address, &format!("POST /v3/{path}"), &body.to_string()).await.unwrap().1
}

#[test]
fn a_request_at_a_limit_passes_and_one_past_it_is_refused() {
    let limits = Limits { request_bytes: 1024, txn_operations: 4, txn_nesting: 2, ..Limits::default() };
    with_limits(Kind::Alone, limits, async |member| {
        let reads = |count| json!({"success": vec![json!({"request_range": {"key": "aw=="}}); count]});
        let around = |txn| json!({"failure": [{"request_txn": txn}]});
        let put = |bytes| json!({"key": "aw==", "value": "A".repeat(bytes)});
        for (path, fits, exceeds, error_text) in [
            ("kv/put", put(1200), put(1400), "request is too large"),
            ("kv/txn", reads(4), reads(5), "too many operations in txn request"),
            ("kv/txn", around(reads(3)), around(reads(4)), "too many operations in txn request"),
            ("kv/txn", around(reads(1)), around(around(reads(1))), "txn request is nested too deeply"),
        ] {
            assert!(ask(member, path, fits).await["header"].is_object());
            assert_eq!(ask(member, path, exceeds).await["message"], format!("etcdserver: {error_text}"));
        }
    });
}

#[test]
fn watches_streams_and_connections_are_limited_and_closing_one_frees_its_slot() {
    let limits = Limits { watches: 1, streams: 1, connections: 2, ..Limits::default() };
    with_limits(Kind::Alone, limits, async |member| {
        let mut watcher = Watcher::start(member, prefix("k", 0)).await;
        watcher.send(RequestUnion::CreateRequest(prefix("l", 0))).await;
        assert_eq!(watcher.next().await.cancel_reason, "etcdserver: too many watches");
        watcher.send(RequestUnion::CancelRequest(WatchCancelRequest { watch_id: 0 })).await;
        assert!(watcher.next().await.canceled);
        watcher.send(RequestUnion::CreateRequest(prefix("l", 0))).await;
        assert!(!watcher.next().await.canceled);

        let second = member.channel().await;
        let refusal = client::watch(second.clone(), Default::default()).await.err().unwrap();
        assert_eq!(refusal.message(), "etcdserver: too many requests");
        assert!(http(member.address, "GET /livez", "").await.is_err());
        drop(watcher);
        eventually("a free stream slot", async || client::watch(second.clone(), Default::default()).await.ok()).await;
    });
}

#[test]
fn a_full_store_takes_deletes_and_then_writes_again_by_itself() {
    with_limits(Kind::Alone, Limits { quota_bytes: 10_000, ..Limits::default() }, async |member| {
        let put = json!({"key": "aw==", "value": "A".repeat(16_000)});
        let alarms = async || ask(member, "maintenance/alarm", json!({})).await["alarms"].take();
        assert_eq!(alarms().await, Value::Null);
        ask(member, "kv/put", put.clone()).await;
        let txn = json!({"success": [{"request_put": put}]});
        for (path, body) in [("kv/put", put.clone()), ("kv/txn", txn), ("lease/grant", json!({"TTL": 5}))] {
            assert_eq!(ask(member, path, body).await["message"], "etcdserver: mvcc: database space exceeded");
        }
        assert_eq!(alarms().await[0]["alarm"], "NOSPACE");
        assert_eq!(ask(member, "kv/deleterange", json!({"key": "aw=="})).await["deleted"], "1");
        eventually("the alarm to lift", async || alarms().await.is_null().then_some(())).await;
        assert_eq!(ask(member, "kv/put", put).await["header"]["revision"], "4");
    });
}

#[test]
fn a_txn_reads_a_wide_range_as_it_stood_at_that_operation() {
    with_member(Kind::Alone, async |member| {
        for number in 0..300 {
            member.node.write(&kv::Command::put(format!("k{number}").into(), "v".into())).await.unwrap();
        }
        let all = json!({"key": "aw==", "range_end": "bA=="});
        let txn = json!({"success": [{"request_range": all}, {"request_delete_range": all}, {"request_range": all}]});
        let done = ask(member, "kv/txn", txn).await;
        let count = |index: usize| done["responses"][index]["response_range"]["count"].as_str();
        assert_eq!((count(0), count(2)), (Some("300"), None));
    });
}

#[test]
fn nesting_cannot_multiply_the_work_or_the_answer_of_a_txn_without_bound() {
    with_member(Kind::Alone, async |member| {
        for number in 0..300 {
            member.node.write(&kv::Command::put(format!("k{number}").into(), "v".into())).await.unwrap();
        }
        member.node.write(&kv::Command::put("z".into(), vec![0; 1 << 20].into())).await.unwrap();
        // Builds a txn of one put and `count` nested txns, each with 60 copies of `item` in its list named `list`.
        let txn = |count: usize, list: &str, item: &Value| {
            let mut operations = vec![json!({"request_txn": {list: vec![item; 60]}}); count];
            operations.push(json!({"request_put": {"key": "YQ=="}}));
            json!({"success": operations})
        };
        let wide = json!({"key": "aw==", "range_end": "bA==", "target": "VERSION", "result": "GREATER"});
        let get = |key| json!({"request_range": {"key": key}});
        let mut many = txn(60, "success", &get("YQ=="));
        many["failure"] = many["success"].clone();
        for (body, error_text, applied) in [
            (txn(13, "compare", &wide), None, true),
            (txn(14, "compare", &wide), Some("txn request compares too many keys"), false),
            (txn(60, "success", &get("YQ==")), None, true),
            (many, Some("too many operations in txn request"), false),
            (txn(9, "success", &get("eg==")), Some("txn was applied, but its response is too large"), true),
        ] {
            let before = member.node.store().revision();
            let answer = ask(member, "kv/txn", body).await;
            assert_eq!(answer["message"].as_str().and_then(|text| text.strip_prefix("etcdserver: ")), error_text);
            assert_eq!(member.node.store().revision() > before, applied, "{error_text:?}");
        }
    });
}
