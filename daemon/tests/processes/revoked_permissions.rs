//! What happens to open calls when a user's rights change, and to calls at a member that has not applied the change
//! yet.

use std::io::{Read, Write};
use std::net::TcpStream;

use api::client::{Code, Streaming, Tls};
use api::proto::watch_request::RequestUnion;
use api::proto::*;
use futures_util::stream;
use protocol::Mode;
use rustix::process::Signal;
use serde_json::json;

use crate::harness::users::{BAD_TOKEN, DENIED, Login, NO_USER, base64};
use crate::harness::{Cluster, DEADLINE, until, within_deadline};

/// Opens a stream with a watch on each key. The watches have ids from 1 up, and start at revision 1.
async fn watch(cluster: &Cluster, member: usize, login: &Login, keys: &[&'static str]) -> Streaming<WatchResponse> {
    let create = |(&key, watch_id): (&&'static str, i64)| {
        let create = WatchCreateRequest { key: key.into(), watch_id, start_revision: 1, ..Default::default() };
        WatchRequest { request_union: Some(RequestUnion::CreateRequest(create)) }
    };
    let requests = login.request(stream::iter(Vec::from_iter(keys.iter().zip(1..).map(create))));
    let mut client = WatchClient::new(cluster.channel(member, &Tls::default()).await);
    let mut answers = client.watch(requests).await.unwrap().into_inner();
    for _ in keys {
        let answer = next(&mut answers).await.unwrap();
        assert!(answer.created && !answer.canceled, "{answer:?}");
    }
    answers
}

async fn next<T>(answers: &mut Streaming<T>) -> Result<T, (Code, String)> {
    let answer = within_deadline("an answer", answers.message()).await;
    answer.map(Option::unwrap).map_err(|status| (status.code(), status.message().to_owned()))
}

async fn with_alice(size: usize) -> (Cluster, Login, Login) {
    add_alice(Cluster::of(size, Mode::Tree).start_voting().await).await
}

/// Turns authentication on, and adds alice with grants on `a` and `b`. Returns the cluster, root and alice.
async fn add_alice(cluster: Cluster) -> (Cluster, Login, Login) {
    let root = Login::enable(&cluster, 0).await;
    root.add_user("alice");
    ["a", "b"].into_iter().for_each(|prefix| root.grant("alice", prefix));
    let alice = root.as_user("alice");
    (cluster, root, alice)
}

#[tokio::test]
async fn a_revoked_grant_cancels_its_watches_alone_and_a_lost_password_or_user_ends_the_stream() {
    let (cluster, root, alice) = with_alice(2).await;
    let mut answers = watch(&cluster, 1, &alice, &["a", "b"]).await;
    root.revoke("alice", "a");
    let cancelled = next(&mut answers).await.unwrap();
    assert!(cancelled.canceled && cancelled.watch_id == 1 && cancelled.cancel_reason.ends_with(DENIED));
    ["a", "b"].into_iter().for_each(|key| root.put(key).unwrap());
    assert_eq!(next(&mut answers).await.unwrap().watch_id, 2);

    root.post("auth/user/changepw", json!({ "name": "alice", "password": "new" })).unwrap();
    root.put("b").unwrap();
    assert_eq!(next(&mut answers).await, Err((Code::Unavailable, BAD_TOKEN.into())));
    assert_eq!(alice.put("b"), Err(BAD_TOKEN.into()));

    let alice = root.with_password("alice", "new").unwrap();
    let mut answers = watch(&cluster, 1, &alice, &["b2"]).await;
    root.post("auth/user/delete", json!({ "name": "alice" })).unwrap();
    assert_eq!(next(&mut answers).await, Err((Code::Unavailable, BAD_TOKEN.into())));
    root.post("auth/user/add", json!({ "name": "alice", "password": "new" })).unwrap();
    assert_eq!(alice.post("maintenance/status", json!({})), Err(BAD_TOKEN.into()));
}

#[tokio::test]
async fn turning_auth_on_ends_anonymous_streams() {
    let cluster = Cluster::of(1, Mode::Tree).start().await;
    let mut answers = watch(&cluster, 0, &Login::none(&cluster, 0), &["key"]).await;
    Login::enable(&cluster, 0).await.put("key").unwrap();
    assert_eq!(next(&mut answers).await, Err((Code::Unavailable, NO_USER.into())));
}

#[tokio::test]
async fn a_revoked_grant_takes_a_waiter_out_of_the_queue_and_ends_an_observer() {
    let (cluster, root, alice) = with_alice(1).await;
    for (login, lease) in [(&root, 1), (&alice, 2)] {
        login.post("lease/grant", json!({ "ID": lease, "TTL": 1000 })).unwrap();
    }
    root.post("lock/lock", json!({ "name": base64("a"), "lease": 1 })).unwrap();
    let channel = cluster.channel(0, &Tls::default()).await;
    let mut election = ElectionClient::new(channel.clone());
    let mut leaders = election.observe(alice.request(LeaderRequest { name: "a".into() })).await.unwrap().into_inner();
    next(&mut leaders).await.unwrap();
    let lock = alice.request(LockRequest { name: "a".into(), lease: 2 });
    let waiter = tokio::spawn(async move { LockClient::new(channel).lock(lock).await });
    until("the waiter is in the queue", async || root.has("a/2").unwrap()).await;

    root.revoke("alice", "a");
    assert_eq!(within_deadline("the wait ends", waiter).await.unwrap().unwrap_err().message(), DENIED);
    assert_eq!(next(&mut leaders).await, Err((Code::PermissionDenied, DENIED.into())));
    until("the waiter has left the queue", async || !root.has("a/2").unwrap()).await;
}

#[tokio::test]
async fn a_lease_that_may_no_longer_be_renewed_does_not_cost_its_holder_the_others() {
    let (cluster, root, alice) = with_alice(1).await;
    for (key, lease) in [("a", 1), ("b", 2)] {
        alice.post("lease/grant", json!({ "ID": lease, "TTL": 1000 })).unwrap();
        alice.put_leased(key, lease).unwrap();
    }
    root.revoke("alice", "a");
    let requests = alice.request(stream::iter([1, 2].map(|id| LeaseKeepAliveRequest { id })));
    let mut client = LeaseClient::new(cluster.channel(0, &Tls::default()).await);
    let mut answers = client.lease_keep_alive(requests).await.unwrap().into_inner();
    assert_eq!(next(&mut answers).await.map(|answer| (answer.id, answer.ttl)), Ok((2, 1000)));
    assert_eq!(next(&mut answers).await, Err((Code::PermissionDenied, DENIED.into())));
}

/// The calls wait in the sockets of a member that is stopped by SIGSTOP. When it resumes, they race with the log
/// entries that change the rights.
#[tokio::test]
async fn a_member_that_lags_neither_allows_what_was_revoked_nor_denies_what_was_granted() {
    // A member that knows no leader cannot catch up, and rejects the token of a user that it has not heard of. With these
    // timers the stopped member keeps its leader and its links, even on a busy machine.
    let timers = "election_timeout = '5s'\nlink_timeout = '1m'";
    let cluster = Cluster::of(3, Mode::Tree).with("replication", timers).start_voting().await;
    let (mut cluster, root, alice) = add_alice(cluster).await;
    for round in 0..5 {
        let leader = cluster.leader().await;
        let (frozen, root) = (cluster.all_but(leader)[0], root.at(&cluster, leader));
        let (alice, newcomer) = (alice.at(&cluster, frozen), format!("user {round}"));
        root.grant("alice", "a");
        alice.put("a").unwrap();
        cluster.signal(&[frozen], Signal::STOP);
        (0..20).for_each(|_| root.put(&"x".repeat(100_000)).unwrap());
        root.revoke("alice", "a");
        root.add_user(&newcomer);
        root.grant(&newcomer, "a");
        let newcomer = root.as_user(&newcomer).at(&cluster, frozen);
        let txn = json!({ "success": [{ "request_range": { "key": base64("a") } }] });
        std::thread::scope(|scope| {
            let denied = [
                scope.spawn(|| alice.put("a2")),
                scope.spawn(|| alice.has("a").map(drop)),
                scope.spawn(|| alice.post("kv/txn", txn).map(drop)),
            ];
            let allowed = [scope.spawn(|| newcomer.put("a")), scope.spawn(|| newcomer.has("a").map(drop))];
            cluster.signal(&[frozen], Signal::CONT);
            denied.into_iter().for_each(|call| assert_eq!(call.join().unwrap(), Err(DENIED.into())));
            allowed.into_iter().for_each(|call| assert_eq!(call.join().unwrap(), Ok(())));
        });
    }
    assert_eq!(root.has("a2"), Ok(false));
}

#[tokio::test]
async fn a_member_that_catches_up_shows_anonymous_clients_nothing_from_before_auth_was_on() {
    let mut cluster = Cluster::of(3, Mode::Tree).start_voting().await;
    let anonymous = Login::none(&cluster, 0);
    anonymous.put("early").unwrap();
    // Make the log large, so that the emptied member receives it in many messages.
    (0..40).for_each(|_| anonymous.put(&"x".repeat(500_000)).unwrap());
    Login::enable(&cluster, 0).await;
    cluster.kill(&[2]).await;
    std::fs::remove_dir_all(cluster.data(2)).unwrap();
    cluster.signal(&[0, 1], Signal::STOP);
    cluster.start(2);
    let mut answers = watch(&cluster, 2, &anonymous, &["early"]).await;
    cluster.signal(&[0, 1], Signal::CONT);
    assert_eq!(next(&mut answers).await.map_err(|(code, _)| code), Err(Code::Unavailable));
}

#[tokio::test]
async fn a_member_restarted_while_catching_up_serves_no_anonymous_client_and_reports_no_auth_status() {
    let mut cluster = Cluster::of(3, Mode::Tree).start_voting().await;
    let anonymous = Login::none(&cluster, 0);
    anonymous.put("early").unwrap();
    (0..50).for_each(|_| anonymous.put(&"x".repeat(1_000_000)).unwrap());
    Login::enable(&cluster, 0).await;
    let (anonymous, read) = (anonymous.at(&cluster, 2), json!({ "key": base64("early"), "serializable": true }));
    let applied = |cluster: &Cluster| cluster.metric(2, "epiraft_applied_index").map(|index| index as u64);
    for attempt in 0.. {
        assert!(attempt < 20, "the member was never caught half filled");
        cluster.kill(&[2]).await;
        std::fs::remove_dir_all(cluster.data(2)).unwrap();
        cluster.start(2);
        until("it is being filled", async || applied(&cluster) > Some(20)).await;
        cluster.kill(&[2]).await;
        cluster.signal(&[0, 1], Signal::STOP);
        cluster.start(2);
        until("it is up", async || applied(&cluster).is_some()).await;
        if (Some(10)..Some(50)).contains(&applied(&cluster)) {
            break;
        }
        cluster.signal(&[0, 1], Signal::CONT);
    }
    until("it listens", async || anonymous.post("cluster/member/list", json!({})).is_ok()).await;
    for (route, body) in [("kv/range", read), ("auth/authenticate", json!({})), ("auth/status", json!({}))] {
        assert_eq!(anonymous.post(route, body), Err("etcdserver: no leader".into()), "{route}");
    }
    assert!(anonymous.post("maintenance/snapshot", json!({})).is_err());
}

#[tokio::test]
async fn a_request_whose_body_comes_after_the_loss_of_its_rights_is_denied() {
    let (cluster, root, alice) = with_alice(1).await;
    root.post("auth/user/grant", json!({ "user": "alice", "role": "root" })).unwrap();
    let add = json!({ "peerURLs": [format!("https://n1@{}", cluster.subnet.host(1))], "isLearner": true }).to_string();
    let routes = ["cluster/member/add", "maintenance/hash", "maintenance/snapshot", "auth/user/list", "auth/disable"];
    let calls = routes.map(|route| {
        let (mut stream, token, mut go_on) = (TcpStream::connect(&alice.endpoint).unwrap(), &alice.token, [0; 25]);
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        let fields = format!("Authorization: {token}\r\nContent-Length: {}\r\nExpect: 100-continue", add.len());
        write!(stream, "POST /v3/{route} HTTP/1.1\r\nHost: n0\r\nConnection: close\r\n{fields}\r\n\r\n").unwrap();
        stream.read_exact(&mut go_on).unwrap();
        assert!(go_on.starts_with(b"HTTP/1.1 100"), "{route} was not admitted");
        (route, stream)
    });
    root.post("auth/user/revoke", json!({ "name": "alice", "role": "root" })).unwrap();
    for (route, mut stream) in calls {
        stream.write_all(add.as_bytes()).unwrap();
        let answer = std::io::read_to_string(stream).unwrap();
        assert!(answer.contains(DENIED), "{route}: {answer}");
    }
}
