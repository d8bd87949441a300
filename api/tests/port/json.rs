//! The JSON gateway and the probes.

use serde_json::json;

use crate::member::{Kind, http, with_member};

#[test]
fn the_gateway_reads_and_writes_as_etcd_does() {
    with_member(Kind::Alone, async |member| {
        let ask = async |line, body| http(member.address, line, body).await.unwrap();
        let (code, put) = ask("POST /v3/kv/put", r#"{"key":"aw==","value":"dg==","lease":null,"unknown":1}"#).await;
        assert_eq!((code, &put["header"]["revision"]), (200, &json!("2")));

        let (_, found) = ask("POST /v3beta/kv/range", r#"{"key":"aw==","limit":1,"revision":"2"}"#).await;
        let held = json!({"key": "aw==", "value": "dg==", "create_revision": "2", "mod_revision": "2", "version": "1"});
        assert_eq!((&found["kvs"], found.get("more")), (&json!([held]), None));

        let (_, list) = ask("POST /v3/cluster/member/list", "").await;
        assert_eq!(list["members"][0]["clientURLs"], json!([format!("http://{}", member.address)]));
        let (_, status) = ask("POST /v3/maintenance/status", "{}").await;
        assert_eq!(status["leader"], list["members"][0]["ID"]);
        assert_eq!(ask("POST /v3/kv/deleterange", r#"{"key":"aw=="}"#).await.1["deleted"], "1");
        assert_eq!(ask("GET /health", "").await, (200, json!({"health": "true", "reason": ""})));
        assert_eq!(ask("GET /readyz", "").await.0, 200);
    });
}

#[test]
fn bad_requests_get_an_error_that_names_the_cause() {
    with_member(Kind::Alone, async |member| {
        let large = format!(r#"{{"key":"aw==","value":"{}"}}"#, "A".repeat(2_400_000));
        for (line, body, status, cause) in [
            ("POST /v3/kv/put", "{}", 400, "etcdserver: key is not provided"),
            ("POST /v3/kv/put", r#"{"key":"not base64!"}"#, 400, "base64"),
            ("POST /v3/kv/put", "{", 400, "JSON"),
            ("POST /v3/kv/put", &large, 400, "etcdserver: request is too large"),
            ("POST /v3/kv/put", r#"{"key":"aw==","lease":"5"}"#, 404, "etcdserver: requested lease not found"),
            ("POST /v3/kv/compaction", r#"{"revision":"99"}"#, 400, "required revision is a future revision"),
            ("POST /v3/kv/compaction", r#"{"revision":"-1"}"#, 400, "required revision has been compacted"),
            ("POST /v3/cluster/member/add", "", 400, "etcdserver: given member URLs are invalid"),
            ("POST /v3/cluster/member/remove", r#"{"ID":"9"}"#, 404, "etcdserver: member not found"),
            ("POST /v3/cluster/member/promote", r#"{"ID":"1"}"#, 400, "etcdserver: can only promote a learner"),
            ("POST /v3/maintenance/downgrade", "", 501, "does not serve /v3/maintenance/downgrade"),
            ("POST /v3/auth/enable", "", 400, "etcdserver: root user does not exist"),
            ("POST /v3/auth/user/add", r#"{"name":"a","hashedPassword":"eA=="}"#, 400, "not a bcrypt hash"),
            ("POST /v3/auth/authenticate", "", 400, "etcdserver: authentication is not enabled"),
            ("POST /v3/maintenance/alarm", r#"{"action":7}"#, 400, "invalid value"),
            ("POST /v3/maintenance/hashkv", r#"{"revision":99}"#, 400, "future revision"),
            ("POST /v3/maintenance/transfer-leadership", r#"{"targetID":9}"#, 400, "bad leader transferee"),
            ("GET /v3/kv/range", "", 405, "POST"),
        ] {
            let (code, answer) = http(member.address, line, body).await.unwrap();
            assert_eq!(code, status, "{answer}");
            assert!(answer["message"].as_str().unwrap().contains(cause), "{answer}");
        }
    });
}

#[test]
fn without_a_quorum_only_local_requests_are_served() {
    with_member(Kind::WithoutQuorum, async |member| {
        let ask = async |line, body| http(member.address, line, body).await.unwrap();
        assert_eq!(ask("GET /health", "").await, (503, json!({"health": "false", "reason": "RAFT NO LEADER"})));
        assert_eq!(ask("GET /readyz", "").await.0, 503);
        assert_eq!(ask("GET /livez", "").await.0, 200);
        assert_eq!(ask("GET /health?serializable=true", "").await.0, 200);
        assert_eq!(ask("POST /v3/kv/range", r#"{"key":"aw==","serializable":true}"#).await.0, 200);
        for line in ["POST /v3/kv/put", "POST /v3/kv/range"] {
            let (code, answer) = ask(line, r#"{"key":"aw=="}"#).await;
            assert_eq!((code, &answer["code"], &answer["error"]), (503, &json!(14), &json!("etcdserver: no leader")));
        }
    });
}
