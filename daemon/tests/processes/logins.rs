//! Passwords and tokens across elections, restarts and backups, and logins under load.

use std::fs;
use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use api::client::Tls;
use api::proto::{AuthClient, AuthenticateRequest, KvClient, RangeRequest};
use protocol::Mode;
use serde_json::json;

use crate::harness::auth::log_in;
use crate::harness::faulty_disk::FaultyDisk;
use crate::harness::users::{BAD_LOGIN, BAD_TOKEN, DENIED, Login, NO_USER, base64, password};
use crate::harness::{Cluster, PEER_PORT, eventually, http, lower_priority, until, within_deadline};

async fn until_put(login: &Login, key: &str) {
    until("a put is taken", async || login.put(key).is_ok()).await;
}

#[tokio::test]
async fn a_token_is_valid_at_every_member_through_elections_restarts_and_snapshots() {
    let mut cluster = Cluster::of(3, Mode::Tree).with_frequent_snapshots().start_voting().await;
    let root = Login::enable(&cluster, 0).await;
    root.add_user("alice");
    root.grant("alice", "app/");
    let index = || root.post("maintenance/status", json!({})).unwrap()["raftIndex"].clone();
    let (before, alice) = (index(), root.as_user("alice"));
    assert_eq!(index(), before, "a login has written to the log");
    cluster.all().for_each(|member| alice.at(&cluster, member).put("app/everywhere").unwrap());

    let leader = cluster.leader().await;
    cluster.kill(&[leader]).await;
    let survivor = cluster.running()[0];
    until_put(&alice.at(&cluster, survivor), "app/after an election").await;
    root.at(&cluster, survivor).grant("alice", "late/");
    let saved = |member| cluster.metric(member, "epiraft_snapshots_saved_total").unwrap();
    let earlier = Vec::from_iter(cluster.running().into_iter().map(|member| (member, saved(member))));
    let long_key = format!("app/{}", "x".repeat(2000));
    while earlier.iter().any(|&(member, count)| saved(member) < count + 12.0) {
        alice.at(&cluster, survivor).put(&long_key).unwrap();
    }

    cluster.kill(&cluster.running()).await;
    cluster.start_each(&[0, 1, 2]);
    for member in cluster.all() {
        until_put(&alice.at(&cluster, member), "late/after a restart").await;
        assert_eq!(alice.at(&cluster, member).put("other"), Err(DENIED.into()));
    }
    cluster.until_counted(leader, "epiraft_snapshots_received_total", 1.0).await;
    assert_eq!(cluster.total("epiraft_state_disagreements_total"), 0.0);

    root.post("auth/revoke-tokens", json!({})).unwrap();
    assert_eq!([alice.put("app/x"), root.put("app/x")], [Err(BAD_TOKEN.into()), Err(BAD_TOKEN.into())]);
    alice.as_user("alice").put("app/x").unwrap();
}

#[tokio::test]
async fn no_password_token_or_hash_is_logged_or_counted_and_no_password_or_token_is_stored() {
    let mut cluster = Cluster::of(1, Mode::Tree).init().await;
    cluster.start_as(0, cluster.run_command(0).args(["--log", "trace"]));
    cluster.until_serving().await;
    let root = Login::enable(&cluster, 0).await;
    root.put("written").unwrap();
    root.add_user("alice");
    root.post("auth/user/changepw", json!({ "name": "alice", "password": "changed-sesame" })).unwrap();
    assert!(root.with_password("alice", "wrong-sesame").is_err() && root.with_password("name-sesame", "").is_err());
    let channel = cluster.channel(0, &Tls::default()).await;
    let login = AuthenticateRequest { name: "root".into(), password: password("root") };
    let token = AuthClient::new(channel.clone()).authenticate(login).await.unwrap().into_inner().token;
    let read =
        Login { token: token.clone(), ..root.clone() }.request(RangeRequest { key: "k".into(), ..Default::default() });
    KvClient::new(channel).range(read).await.unwrap();

    cluster.until_logged(0, &["changed auth", "SetPassword", "alice"]).await;
    let told = cluster.log(0) + &http(&cluster.metrics_endpoint(0), "/metrics", "").unwrap().1;
    let files = cluster.data(0).read_dir().unwrap().flat_map(|file| fs::read(file.unwrap().path()).unwrap());
    let stored = String::from_utf8_lossy(&Vec::from_iter(files.filter(|&byte| byte != 0))).into_owned();
    for secret in ["sesame", &root.token, &token] {
        assert!(!told.contains(secret) && !stored.contains(secret), "{secret} is out");
    }
    assert!(stored.contains("$2a$10$") && !told.contains("$2a$"));
}

#[tokio::test]
async fn a_backup_holds_the_users_but_not_the_key_to_their_tokens() {
    let cluster = Cluster::of(1, Mode::Tree).start().await;
    let root = Login::enable(&cluster, 0).await;
    root.add_user("alice");
    root.grant("alice", "app/");
    let (channel, backup) = (cluster.channel(0, &Tls::default()).await, cluster.path("backup"));
    let mut client = api::proto::MaintenanceClient::new(channel);
    let mut pieces = client.snapshot(root.request(api::proto::SnapshotRequest {})).await.unwrap().into_inner();
    let mut bytes = Vec::new();
    while let Some(piece) = pieces.message().await.unwrap() {
        bytes.extend(piece.blob);
    }
    fs::write(&backup, bytes).unwrap();
    let state = api::backup::read("backup", fs::File::open(&backup).unwrap(), &mut kv::InMemory).unwrap();
    assert!(state.auth().is_enabled() && state.auth().token_key().is_none());

    let mut restored = Cluster::of(2, Mode::Tree).restored_from(&backup).init().await;
    restored.start(0);
    restored.start_as(1, restored.run_command(1).args(["--max-feature-level", "1"]));
    let anonymous = Login::none(&restored, 0);
    let alice = eventually("a login", async || anonymous.with_password("alice", &password("alice")).ok()).await;
    until_put(&alice.at(&restored, 1), "app/x").await;
    let refusals = [alice.put("other"), anonymous.put("app/x"), root.at(&restored, 0).put("app/x")];
    assert_eq!(refusals, [DENIED, NO_USER, BAD_TOKEN].map(|error| Err(error.into())));
    anonymous.as_user("root").post("auth/user/delete", json!({ "name": "alice" })).unwrap();
}

#[tokio::test]
async fn a_recovery_hash_in_one_members_config_lets_root_set_a_new_password() {
    let mut cluster = Cluster::of(3, Mode::Tree).start_voting().await;
    Login::enable(&cluster, 0).await.add_user("alice");
    let hash = api::PasswordHash::of("way back").unwrap();
    cluster.edit_config(0, "[tls]", &format!("[auth]\nrecovery_hash = \"{}\"\n\n[tls]", hash.as_str()));
    cluster.kill(&[0]).await;
    cluster.start(0);
    let [held, other] = [0, 1].map(|member| Login::none(&cluster, member));
    let root = eventually("a login", async || held.with_password("root", "way back").ok()).await;
    cluster.until_logged(0, &["WARN", "logged in as root", "recovery_hash"]).await;
    until_put(&root, "key").await;
    for refused in [other.with_password("root", "way back"), held.with_password("alice", "way back")] {
        assert_eq!(refused.err().unwrap(), BAD_LOGIN);
    }
    root.post("auth/user/changepw", json!({ "name": "root", "password": "new" })).unwrap();
    other.with_password("root", "new").unwrap().put("key").unwrap();
}

#[tokio::test]
async fn a_member_without_a_quorum_still_knows_its_users() {
    let mut cluster = Cluster::of(2, Mode::Tree).start_voting().await;
    Login::enable(&cluster, 0).await.put("key").unwrap();
    cluster.kill(&[1]).await;
    cluster.until_status_fails(0, "").await;
    let (anonymous, read) = (Login::none(&cluster, 0), json!({ "key": base64("key"), "serializable": true }));
    assert_eq!(anonymous.post("kv/range", read.clone()), Err(NO_USER.into()));
    assert!(anonymous.with_password("root", "wrong").is_err());
    let root = anonymous.as_user("root");
    assert_eq!(root.post("kv/range", read).unwrap()["count"], "1");
    assert_eq!(root.post("maintenance/snapshot", json!({})).unwrap()["result"]["unconfirmed"], true);
}

#[tokio::test]
async fn users_wait_for_the_feature_level() {
    let mut cluster = Cluster::of(2, Mode::Tree).init().await;
    cluster.start(0);
    cluster.start_as(1, cluster.run_command(1).args(["--max-feature-level", "2"]));
    cluster.until_serving().await;
    let anyone = Login::none(&cluster, 0);
    let refusal = anyone.post("auth/role/add", json!({ "name": "early" })).unwrap_err();
    assert!(refusal.contains("needs feature level 3") && refusal.contains("n1"), "{refusal}");
    cluster.kill(&[1]).await;
    cluster.start(1);
    Login::enable(&cluster, 0).await.put("key").unwrap();
}

#[tokio::test]
async fn a_member_goes_on_expiring_leases_and_compacting_with_auth_on() {
    let cluster = Cluster::of(1, Mode::Tree).with("storage", "auto_compaction = 2").start().await;
    let root = Login::enable(&cluster, 0).await;
    root.post("lease/grant", json!({ "ID": 7, "TTL": 3 })).unwrap();
    root.put_leased("leased", 7).unwrap();
    (0..10).for_each(|_| root.put("key").unwrap());
    until("the lease expires", async || root.has("leased") == Ok(false)).await;
    let old = || root.post("kv/range", json!({ "key": base64("key"), "revision": 3 }));
    until("history is compacted", async || old().is_err_and(|error| error.contains("compacted"))).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_login_overtakes_a_flood_of_wrong_passwords_from_the_same_host() {
    const FLOOD: usize = 20_000;
    const CONNECTIONS: usize = 200;
    lower_priority();
    let cluster = Cluster::of(1, Mode::Tree).start().await;
    let root = Login::enable(&cluster, 0).await;
    root.add_user("alice");
    let (mut channels, hashed) = (Vec::new(), Arc::new(AtomicUsize::new(0)));
    while channels.len() < CONNECTIONS {
        channels.push(cluster.channel(0, &Tls::default()).await);
    }
    let (refused, mut refusals) = tokio::sync::mpsc::channel(1);
    for (number, channel) in (0..FLOOD).zip(channels.iter().cycle()) {
        let name = if number % 2 == 0 { "root".to_owned() } else { format!("guess {number}") };
        let (mut client, hashed, refused) = (AuthClient::new(channel.clone()), hashed.clone(), refused.clone());
        tokio::spawn(async move {
            match client
                .authenticate(AuthenticateRequest { name, password: "wrong".into() })
                .await
                .unwrap_err()
                .message()
            {
                BAD_LOGIN => _ = hashed.fetch_add(1, Ordering::Relaxed),
                "etcdserver: too many requests" => _ = refused.try_send(()),
                _ => {}
            }
        });
    }
    within_deadline("the queue is full", refusals.recv()).await;
    let before = hashed.load(Ordering::Relaxed);
    root.as_user("alice");
    root.put("key").unwrap();
    let meanwhile = hashed.load(Ordering::Relaxed) - before;
    assert!(meanwhile < 100, "{meanwhile} wrong passwords were served first");
}

#[tokio::test(flavor = "multi_thread")]
async fn padded_or_unfinished_logins_do_not_block_other_clients() {
    lower_priority();
    let cluster = Cluster::of(1, Mode::Tree).start().await;
    let root = Login::enable(&cluster, 0).await;
    let large = root.with_password("root", &"x".repeat(20_000));
    assert_eq!(large.err().unwrap(), "etcdserver: request is too large");

    let mut client = tonic::client::Grpc::new(cluster.channel(0, &Tls::default()).await);
    let mut unfinished = tokio::task::JoinSet::new();
    for _ in 0..4096 {
        let (mut client, body) = (client.clone(), futures_util::stream::pending::<()>());
        unfinished.spawn(async move {
            client.ready().await.unwrap();
            let (path, codec) = ("/etcdserverpb.Auth/Authenticate", tonic_prost::ProstCodec::<(), ()>::default());
            client.streaming(tonic::Request::new(body), path.parse().unwrap(), codec).await.map(drop)
        });
    }
    client.ready().await.unwrap();

    // While one of these requests is decoded, it counts as 2 MB against the member's memory budget.
    let body = format!(r#"{{"name":"root","password":"wrong","padding":[{}0]}}"#, "0,".repeat(4000));
    let padded = Vec::from_iter((0..300).map(|_| {
        let mut stream = std::net::TcpStream::connect(&root.endpoint).unwrap();
        write!(stream, "POST /v3/auth/authenticate HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len()).unwrap();
        stream
    }));
    cluster.until_counted(0, r#"epiraft_request_refusals_total{reason="login_failed"}"#, 3.0).await;
    root.add_user("alice");
    root.as_user("alice");
    root.put(&"x".repeat(100_000)).unwrap();
    drop((padded, unfinished));
}

#[tokio::test(flavor = "multi_thread")]
async fn repeated_valid_logins_do_not_delay_other_logins() {
    const WORKERS: usize = 6;
    let cluster = Cluster::of(1, Mode::Tree).with("limits", "client_threads = 1").start().await;
    let root = Login::enable(&cluster, 0).await;
    ["worker", "alice"].into_iter().for_each(|user| root.add_user(user));
    let (logins, mut workers) = (Arc::new(AtomicUsize::new(0)), tokio::task::JoinSet::new());
    for _ in 0..WORKERS {
        let (channel, logins) = (cluster.channel(0, &Tls::default()).await, logins.clone());
        log_in(&channel, "worker").await.unwrap();
        workers.spawn(async move {
            while log_in(&channel, "worker").await.is_ok() {
                logins.fetch_add(1, Ordering::Relaxed);
            }
        });
    }
    let change = json!({ "name": "alice", "password": "changed" });
    let calls: [(&str, &dyn Fn() -> bool); 3] = [
        ("another user's login", &|| root.with_password("alice", &password("alice")).is_ok()),
        ("a change of password", &|| root.post("auth/user/changepw", change.clone()).is_ok()),
        ("the same user's login on a new connection", &|| root.with_password("worker", &password("worker")).is_ok()),
    ];
    for (what, call) in calls {
        let before = logins.load(Ordering::Relaxed);
        assert!(call(), "{what} has failed");
        let meanwhile = logins.load(Ordering::Relaxed) - before;
        assert!(meanwhile <= 3 * WORKERS, "{meanwhile} logins went before {what}");
    }
}

#[tokio::test]
async fn every_member_logs_a_grant_whose_client_hangs_up_and_each_change_of_membership() {
    let (mut cluster, disk) = (Cluster::of(3, Mode::Tree).init().await, FaultyDisk::healthy());
    cluster.all().for_each(|member| cluster.start_on(member, &disk));
    cluster.until_serving().await;
    let root = Login::enable(&cluster, 0).await;
    root.add_user("mallory");

    let (channel, delay) = (cluster.channel(0, &Tls::default()).await, Duration::from_millis(400));
    disk.delay_syncs(delay);
    let grant = root.request(api::proto::AuthUserGrantRoleRequest { user: "mallory".into(), role: "root".into() });
    let mut client = AuthClient::new(channel);
    assert!(tokio::time::timeout(delay * 3 / 4, client.user_grant_role(grant)).await.is_err());
    drop(client);
    for member in cluster.all() {
        cluster.until_logged(member, &["changed auth", r#"user: "mallory", role: "root""#, r#"user="root""#]).await;
    }
    disk.delay_syncs(Duration::ZERO);

    let url = format!("https://n3@{}:{PEER_PORT}", cluster.subnet.host(3));
    let add = async || root.post("cluster/member/add", json!({ "peerURLs": [url], "isLearner": true })).ok();
    let id = eventually("the learner is added", add).await["member"]["ID"].clone();
    root.post("cluster/member/update", json!({ "ID": id, "zone": "east" })).unwrap();
    root.post("cluster/member/remove", json!({ "ID": id })).unwrap();
    for member in cluster.all() {
        for change in ["added n3, a learner", r#"in zone "east""#, "removed n3"] {
            cluster.until_logged(member, &["changed the membership", change]).await;
        }
    }
}

#[tokio::test]
async fn failed_logins_and_denials_are_logged_at_a_bounded_rate() {
    const DENIALS: usize = 200;
    let cluster = Cluster::of(1, Mode::Tree).start().await;
    let root = Login::enable(&cluster, 0).await;
    root.add_user("alice");
    let alice = root.as_user("alice");
    (0..DENIALS).for_each(|_| assert_eq!(alice.put("key"), Err(DENIED.into())));
    assert!(root.with_password("alice", "wrong").is_err() && Login::none(&cluster, 0).put("key").is_err());
    cluster.until_logged(0, &["WARN", "a login failed", "alice", "client=127."]).await;
    cluster.until_logged(0, &["WARN", "permission denied", "alice", "client=127."]).await;
    cluster.until_logged(0, &["denied a call", "names no user"]).await;
    cluster.until_logged(0, &["more calls without permission were not logged"]).await;
    assert!(cluster.log(0).matches("permission denied").count() < DENIALS / 2);
}
