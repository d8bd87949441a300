//! What operators' tools read from a member: its version, its hashes, the peer URLs and the individual health checks.

use serde_json::{Value, json};

use crate::member::{Kind, Member, http, with_member};

async fn ask(member: &Member, route: &str, body: Value) -> Value {
    let (code, answer) = http(member.address, &format!("POST /v3/{route}"), &body.to_string()).await.unwrap();
    assert_eq!(code, 200, "{answer}");
    answer
}

#[test]
fn status_has_the_fields_of_the_api_version_that_it_reports() {
    with_member(Kind::Alone, async |member| {
        let status = ask(member, "maintenance/status", json!({})).await;
        let fields = ["version", "storageVersion", "dbSizeQuota", "downgradeInfo"].map(|field| status[field].clone());
        assert_eq!(json!(fields), json!(["3.7.0", "3.7.0", "2147483648", {}]));
        let versions = http(member.address, "GET /version", "").await.unwrap().1;
        assert_eq!(versions, json!({"etcdserver": "3.7.0", "etcdcluster": "3.7.0", "storage": "3.7.0"}));
    });
}

#[test]
fn a_compaction_does_not_change_the_hash_of_its_revision() {
    with_member(Kind::Alone, async |member| {
        assert!(ask(member, "maintenance/hash", json!({})).await["hash"].is_number(), "zero is left out");
        let hash = async |revision: i64| ask(member, "maintenance/hashkv", json!({ "revision": revision })).await;
        for revision in [4, 7] {
            for _ in 0..3 {
                ask(member, "kv/put", json!({"key": "aw=="})).await;
            }
            let before = hash(revision).await;
            assert_ne!(hash(revision - 1).await["hash"], before["hash"]);
            ask(member, "kv/compaction", json!({"revision": revision, "physical": true})).await;
            assert_eq!(hash(revision).await, before);
            let latest = hash(0).await;
            assert_eq!([&latest["hash_revision"], &latest["compact_revision"]], [&json!(revision.to_string()); 2]);
        }
    });
}

#[test]
fn a_peer_url_keeps_its_scheme() {
    with_member(Kind::Alone, async |member| {
        let [plain, secure] = ["http", "https"].map(|scheme| json!([format!("{scheme}://127.0.0.1:1")]));
        let added = ask(member, "cluster/member/add", json!({"peerURLs": plain, "isLearner": true})).await;
        assert_eq!(added["member"]["peerURLs"], plain);
        for (mut update, listed) in [(json!({"zone": "a"}), &plain), (json!({ "peerURLs": secure }), &secure)] {
            update["ID"] = added["member"]["ID"].clone();
            assert_eq!(&ask(member, "cluster/member/update", update).await["members"][1]["peerURLs"], listed);
        }
    });
}

#[test]
fn a_probe_can_name_one_check_or_leave_one_out() {
    with_member(Kind::WithoutQuorum, async |member| {
        for (path, status, text) in [
            ("/readyz/linearizable_read", 503, "RAFT NO LEADER\n"),
            ("/readyz/serializable_read", 200, "ok\n"),
            ("/readyz?exclude=linearizable_read", 200, "ok\n"),
            ("/livez?verbose", 200, "[+]serializable_read ok\nok\n"),
        ] {
            assert_eq!(
                http(member.address, &format!("GET {path}"), "").await.unwrap(),
                (status, json!(text)),
                "{path}"
            );
        }
        assert_eq!(http(member.address, "GET /livez/non_learner", "").await.unwrap().0, 404);
    });
}
