//! Small things that etcd's clients, tools and load balancers count on.

use protocol::Mode;
use serde_json::{Value, json};

use crate::harness::{Cluster, finish, http, succeeds, until};

fn post(cluster: &Cluster, path: &str, body: Value) -> Value {
    let (code, answer) = http(&cluster.endpoint(0), path, &body.to_string()).unwrap();
    assert_eq!(code, 200, "{answer}");
    serde_json::from_str(&answer).unwrap()
}

#[tokio::test]
async fn line_breaks_in_base64_are_ignored() {
    let cluster = Cluster::of(1, Mode::default()).start().await;
    for (line_break, repeats) in [("\n", 2), ("\r\n", 3)] {
        let value = format!("{}{line_break}", "dGVh".repeat(19)).repeat(repeats) + "IQ==" + line_break;
        let put = json!({ "key": format!("a2V5{line_break}"), "value": value });
        post(&cluster, "/v3/kv/put", put.clone());
        assert_eq!(cluster.read(0, "key").await, Some("tea".repeat(19 * repeats) + "!"));
        let compare = json!({ "key": put["key"], "target": "VALUE", "value": value });
        let txn = json!({ "compare": [compare], "success": [{ "request_put": put }] });
        assert_eq!(post(&cluster, "/v3/kv/txn", txn)["succeeded"], true);
    }
}

#[tokio::test]
async fn the_metrics_port_answers_probes_and_a_learner_is_not_ready() {
    let mut cluster = Cluster::of(1, Mode::default()).start().await;
    let learner = cluster.add(0, &["--learner"]).await;
    cluster.start(learner);
    cluster.until_serving().await;
    let probe = |cluster: &Cluster, member| {
        ["/livez", "/health", "/readyz"].map(|path| http(&cluster.metrics_endpoint(member), path, "").unwrap().0)
    };
    assert_eq!(probe(&cluster, 0), [200, 200, 200]);
    assert!(http(&cluster.metrics_endpoint(0), "/health", "").unwrap().1.contains(r#""health":"true""#));
    assert_eq!(probe(&cluster, learner), [200, 200, 503]);

    let promote = async || finish(&mut cluster.ask(0, &["member", "promote", "n1"]), "").await.0;
    until("it is promoted", async || promote().await == Some(0)).await;
    until("it is ready", async || probe(&cluster, learner) == [200, 200, 200]).await;
    cluster.kill(&[0]).await;
    until("it is alive but of no use", async || probe(&cluster, learner) == [200, 503, 503]).await;
}

#[tokio::test]
async fn the_status_of_an_empty_store_has_a_size_and_the_quota() {
    let cluster = Cluster::of(1, Mode::default()).with("limits", r#"quota_bytes = "1GiB""#).start().await;
    let status = post(&cluster, "/v3/maintenance/status", json!({}));
    let number = |field: &str| status[field].as_str().map_or(0, |text| text.parse::<u64>().unwrap());
    assert!(number("dbSize") > 0 && number("dbSize") >= number("dbSizeInUse"), "{status}");
    assert_eq!(number("dbSizeQuota"), 1 << 30, "{status}");
}

#[tokio::test]
async fn a_member_that_has_never_run_has_a_name_only_for_our_own_commands() {
    let mut cluster = Cluster::of(1, Mode::default()).start().await;
    let names = |cluster: &Cluster| -> Vec<String> {
        let listed = post(cluster, "/v3/cluster/member/list", json!({}));
        listed["members"].as_array().unwrap().iter().map(|one| one["name"].as_str().unwrap_or("").to_owned()).collect()
    };
    let first = cluster.add(0, &[]).await;
    cluster.add(0, &["--learner"]).await;
    assert_eq!(names(&cluster), ["n0", "", ""]);

    let list = succeeds(&mut cluster.ask(0, &["member", "list"])).await;
    assert!(list.contains(" n1 ") && list.contains(" n2 "), "{list}");
    succeeds(&mut cluster.ask(0, &["member", "update", "n2", "--zone", "far"])).await;
    succeeds(&mut cluster.ask(0, &["member", "remove", "n2"])).await;
    cluster.start(first);
    until("it has its name", async || names(&cluster) == ["n0", "n1"]).await;
}

#[tokio::test]
async fn a_no_break_space_in_the_config_file_is_named_with_its_line() {
    let cluster = Cluster::of(1, Mode::default()).init().await;
    let text = std::fs::read_to_string(cluster.config(0)).unwrap();
    let line = 1 + text.lines().position(|line| line.starts_with("ca = ")).unwrap();
    cluster.edit_config(0, "ca = ", "ca =\u{a0}");
    let complaint = format!("line {line}: column 5 holds a no-break space (U+00A0)");
    let (code, output) = finish(&mut cluster.run_command(0), "").await;
    assert!(code != Some(0) && output.contains(&complaint), "{output}");
}

#[tokio::test]
async fn a_long_answer_over_http_1_0_does_not_promise_to_keep_the_connection() {
    use std::io::{Read, Write};

    let cluster = Cluster::of(1, Mode::default()).start().await;
    cluster.client(0).await.put("key", &"v".repeat(100_000)).await.unwrap();
    let (mut stream, mut answer) = (std::net::TcpStream::connect(cluster.endpoint(0)).unwrap(), String::new());
    stream.set_read_timeout(Some(crate::harness::DEADLINE)).unwrap();
    let head = "POST /v3/kv/range HTTP/1.0\r\nConnection: keep-alive\r\nContent-Length: 14";
    let body = r#"{"key":"a2V5"}"#;
    write!(stream, "{head}\r\n\r\n{body}").unwrap();
    stream.read_to_string(&mut answer).unwrap();
    let (head, body) = answer.split_once("\r\n\r\n").unwrap();
    assert!(head.contains("connection: close") && body.len() > 100_000, "{head}");
}
