//! Users and roles over JSON.

use protocol::Mode;
use serde_json::{Value, json};

use super::pair::Pair;
use crate::harness::auth::enable_with;
use crate::harness::{Cluster, epiraft, succeeds};
use crate::tool;

/// Each line holds the user (`-` for none), the route, the expected HTTP status and the request body. The base64 keys
/// are `a` and `b`.
const SCRIPT: &str = r#"
    - auth/authenticate 400 {"name": "root", "password": "one"}
    - auth/enable 400 {}
    - auth/user/add 200 {"name": "root", "password": "one"}
    - auth/user/add 400 {"name": "root", "password": "one"}
    - auth/user/add 200 {"name": "app", "password": "two"}
    - auth/user/add 200 {"name": "robot", "options": {"no_password": true}}
    - auth/user/grant 200 {"user": "root", "role": "root"}
    - auth/role/add 200 {"name": "worker"}
    - auth/role/grant 200 {"name": "worker", "perm": {"permType": "READWRITE", "key": "YQ==", "range_end": "Yg=="}}
    - auth/role/grant 200 {"name": "worker", "perm": {"permType": 0, "key": "Yg=="}}
    - auth/user/grant 200 {"user": "app", "role": "worker"}
    - auth/enable 200 {}
    - kv/range 400 {"key": "YQ=="}
    - auth/authenticate 400 {"name": "app", "password": "one"}
    root auth/authenticate 200 {"name": "root", "password": "one"}
    app auth/authenticate 200 {"name": "app", "password": "two"}
    app kv/put 200 {"key": "YQ==", "value": "YQ=="}
    app kv/put 403 {"key": "Yg==", "value": "YQ=="}
    app kv/range 200 {"key": "YQ==", "range_end": "Yg=="}
    app kv/txn 403 {"success": [{"request_delete_range": {"key": "Yg=="}}]}
    app auth/user/list 403 {}
    app auth/user/get 200 {"name": "app"}
    app auth/role/get 200 {"role": "worker"}
    root auth/user/list 200 {}
    root auth/role/list 200 {}
    root auth/role/revoke 200 {"role": "worker", "key": "Yg=="}
    app kv/range 403 {"key": "Yg=="}
    root auth/user/revoke 200 {"name": "app", "role": "worker"}
    app kv/range 403 {"key": "YQ=="}
    root auth/user/changepw 200 {"name": "app", "password": "three"}
    app kv/range 401 {"key": "YQ=="}
    root auth/user/delete 400 {"name": "root"}
    root auth/user/delete 200 {"name": "app"}
    root auth/role/delete 200 {"role": "worker"}
    root auth/disable 200 {}
    - kv/range 200 {"key": "YQ=="}
"#;

/// Posts with curl. Returns the HTTP status and the response, whose header is reduced to its revision.
async fn post(url: &str, body: &str, options: &[&str]) -> (String, Value) {
    let mut curl = tool("curl");
    curl.args(["--disable", "--silent", "--show-error", "--write-out", " %{http_code}", url, "--data", body]);
    let output = succeeds(curl.args(options)).await;
    let (answer, status) = output.rsplit_once(' ').unwrap();
    let mut answer: Value = serde_json::from_str(answer).expect(answer);
    answer["header"] = answer["header"]["revision"].take();
    (status.to_owned(), answer)
}

#[tokio::test]
async fn answers_equal_those_of_etcd() {
    let pair = Pair::start().await;
    let mut tokens = [json!({}), json!({})];
    for line in SCRIPT.trim().lines() {
        let [user, route, status, body] = line.trim().splitn(4, ' ').collect::<Vec<_>>()[..] else { panic!("{line}") };
        let mut answers = Vec::new();
        for (address, tokens) in pair.addresses.iter().zip(&mut tokens) {
            // curl leaves out a header that has no value.
            let header = format!("Authorization:{}", tokens[user].as_str().unwrap_or_default());
            let (actual, mut answer) =
                post(&format!("http://{address}/v3/{route}"), body, &["--header", &header]).await;
            if let Some(token) = answer.get_mut("token") {
                tokens[user] = token.take();
            }
            // etcd 3.4's gateway has another status than 3.5's for a failed precondition.
            answers.push((actual.replace("412", "400"), answer));
        }
        assert_eq!((&answers[0].0[..], &answers[0]), (status, &answers[1]), "{line}");
    }
}

#[tokio::test]
async fn a_certificate_names_its_user() {
    let mut cluster = Cluster::of(1, Mode::default()).with("tls", "insecure_clients = false").init().await;
    cluster.start(0);
    let file = |name: &str| cluster.path(name).display().to_string();
    succeeds(epiraft().args(["cert", "client", "app", "--dir", &file("")])).await;
    let [ca, cert, key] = ["ca.pem", "app.pem", "app-key.pem"].map(file);
    let options = ["--cacert", &ca, "--cert", &cert, "--key", &key];
    let certified = |line: &str| {
        let mut command = cluster.command(line);
        command.args(options);
        command
    };
    enable_with(certified, "a").await;
    let url = format!("https://{}/v3/kv/put", cluster.endpoint(0));
    assert_eq!(post(&url, r#"{"key": "YQ==", "value": "dGVh"}"#, &options).await.0, "200");
    assert_eq!(post(&url, r#"{"key": "Yg=="}"#, &options).await.0, "403");
    assert_eq!(succeeds(&mut certified("get a")).await, "a\ntea\n");
}
