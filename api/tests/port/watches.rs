//! Watches: progress, compaction, slow readers, and the gateway's streams.

use std::time::Duration;

use epiraft_api::Limits;
use epiraft_api::client::{self, Streaming};
use epiraft_api::proto::watch_request::RequestUnion;
use epiraft_api::proto::{WatchClient, WatchCreateRequest, WatchProgressRequest, WatchRequest, WatchResponse};
use futures_util::future::join_all;
use kv::{Command, Delete, KeyRange, Operation, Put, Txn};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::sync::mpsc::Sender;

use crate::member::{Kind, Member, http, with_limits, with_member};

pub struct Watcher(Sender<WatchRequest>, Streaming<WatchResponse>);

pub fn prefix(prefix: &'static str, start_revision: i64) -> WatchCreateRequest {
    let KeyRange { start, end } = KeyRange::prefix(prefix.into());
    WatchCreateRequest { key: start, range_end: end, start_revision, ..Default::default() }
}

impl Watcher {
    pub async fn start(member: &Member, request: WatchCreateRequest) -> Self {
        let first = WatchRequest { request_union: Some(RequestUnion::CreateRequest(request)) };
        let (requests, answers) = client::watch(member.channel().await, first).await.unwrap();
        let mut watcher = Self(requests, answers);
        assert!(watcher.next().await.created);
        watcher
    }

    pub async fn send(&self, request: RequestUnion) {
        self.0.send(WatchRequest { request_union: Some(request) }).await.unwrap();
    }

    pub async fn next(&mut self) -> WatchResponse {
        self.1.message().await.unwrap().unwrap()
    }

    /// Requests a progress report. Returns the revisions of the events that arrive before it, and the report's
    /// revision.
    async fn progress(&mut self) -> (Vec<i64>, i64) {
        self.send(RequestUnion::ProgressRequest(WatchProgressRequest {})).await;
        let mut revisions = Vec::new();
        loop {
            let answer = self.next().await;
            assert!(!answer.canceled, "{answer:?}");
            if answer.watch_id == -1 {
                return (revisions, answer.header.unwrap().revision);
            }
            revisions.extend(answer.events.into_iter().map(|event| event.kv.unwrap().mod_revision));
        }
    }
}

/// Proposes all the commands at once, so that they are usually applied as one batch, and waits until each has
/// succeeded.
pub async fn write(member: &Member, commands: impl IntoIterator<Item = Command>) {
    let written = join_all(commands.into_iter().map(async |command| member.node.write(&command).await)).await;
    written.into_iter().for_each(|outcome| drop(outcome.unwrap().result.unwrap()));
}

fn put(key: &'static str, bytes: usize) -> Command {
    Command::put(key.into(), vec![0; bytes].into())
}

#[test]
fn a_progress_request_is_always_answered_at_the_revision_of_the_last_event() {
    with_member(Kind::Alone, async |member| {
        let mut watcher = Watcher::start(member, prefix("k", 0)).await;
        assert_eq!(watcher.progress().await, (vec![], 1));
        let writer = async {
            for _ in 0..100 {
                write(member, vec![put("k", 1); 30]).await;
            }
        };
        let reader = async {
            let mut seen = 1;
            while seen < 3001 {
                let (events, reported) = watcher.progress().await;
                assert_eq!(events, Vec::from_iter(seen + 1..=reported));
                seen = reported;
            }
        };
        tokio::join!(writer, reader);
    });
}

#[test]
fn a_member_that_may_be_behind_its_client_gives_no_progress_report() {
    with_member(Kind::WithoutQuorum, async |member| {
        let create = || RequestUnion::CreateRequest(prefix("k", 100));
        let requests = [create(), RequestUnion::ProgressRequest(WatchProgressRequest {}), create()];
        let requests =
            futures_util::stream::iter(requests.map(|request| WatchRequest { request_union: Some(request) }));
        let mut answers = WatchClient::new(member.channel().await).watch(requests).await.unwrap().into_inner();
        for id in 0..2 {
            let answer = answers.message().await.unwrap().unwrap();
            assert!(answer.created && answer.watch_id == id, "{answer:?}");
        }
    });
}

#[test]
fn an_idle_watch_with_progress_notify_gets_the_current_revision() {
    let limits = Limits { watch_progress_interval: Duration::from_millis(100), ..Limits::default() };
    with_limits(Kind::Alone, limits, async |member| {
        write(member, [put("other", 1)]).await;
        let mut watcher = Watcher::start(member, WatchCreateRequest { progress_notify: true, ..prefix("k", 0) }).await;
        let report = watcher.next().await;
        assert_eq!((report.watch_id, report.events.len(), report.header.unwrap().revision), (0, 0, 2));
    });
}

#[test]
fn compaction_gives_every_event_or_a_cancel_and_spares_an_idle_watch() {
    with_member(Kind::Alone, async |member| {
        let mut idle = Watcher::start(member, prefix("idle", 0)).await;
        let delete = Command::Delete(Delete { keys: KeyRange::single("k".into()), want_previous: false });
        write(member, [put("k", 1), put("k", 2), delete, Command::Compact(3)]).await;
        let kinds_and_previous = async |start| {
            let events = Watcher::start(member, WatchCreateRequest { prev_kv: true, ..prefix("k", start) })
                .await
                .next()
                .await
                .events;
            Vec::from_iter(
                events.into_iter().map(|event| (event.r#type, event.prev_kv.map(|previous| previous.version))),
            )
        };
        assert_eq!(kinds_and_previous(3).await, [(0, None), (1, Some(2))]);
        write(member, [Command::Compact(4)]).await;
        assert_eq!(kinds_and_previous(4).await, [(1, None)]);
        let before = Watcher::start(member, prefix("k", 3)).await.next().await;
        assert_eq!((before.canceled, before.compact_revision), (true, 4));

        write(member, [put("idle", 1)]).await;
        assert_eq!(idle.progress().await, (vec![5], 5));
    });
}

#[test]
fn a_watcher_that_stops_reading_has_nothing_queued_for_it() {
    with_member(Kind::Alone, async |member| {
        let mut stalled = Watcher::start(member, prefix("k", 0)).await;
        for _ in 0..200 {
            write(member, [put("k", 100_000)]).await;
        }
        write(member, [Command::Compact(201)]).await;
        // The watcher gets only the events that were already in the connection's buffers, without a gap, and then the
        // cancellation.
        let mut next = 2;
        let cancel = loop {
            let answer = stalled.next().await;
            if answer.canceled {
                break answer;
            }
            for event in answer.events {
                assert_eq!(event.kv.unwrap().mod_revision, next);
                next += 1;
            }
            assert!(next < 100, "the events were queued");
        };
        assert_eq!(cancel.compact_revision, 201);
    });
}

#[test]
fn a_watch_from_far_back_comes_in_bounded_steps() {
    with_member(Kind::Alone, async |member| {
        for _ in 0..40 {
            write(member, vec![put("k", 1); 500]).await;
        }
        let mut watcher = Watcher::start(member, prefix("k", 1)).await;
        let first = watcher.next().await.events.len() as i64;
        assert!((1..=1025).contains(&first));
        assert_eq!(watcher.progress().await, (Vec::from_iter(first + 2..=20_001), 20_001));
    });
}

#[test]
fn a_watch_from_a_negative_revision_is_cancelled_as_compacted() {
    with_member(Kind::Alone, async |member| {
        let first = WatchRequest { request_union: Some(RequestUnion::CreateRequest(prefix("k", -1))) };
        let (_requests, mut answers) = client::watch(member.channel().await, first).await.unwrap();
        let answer = answers.message().await.unwrap().unwrap();
        assert_eq!((answer.created, answer.canceled, answer.watch_id), (true, true, -1));
        assert_eq!(answer.cancel_reason, "etcdserver: mvcc: required revision has been compacted");
    });
}

#[test]
fn a_watch_catches_up_in_as_few_responses_as_a_client_with_default_limits_can_take() {
    with_member(Kind::Alone, async |member| {
        let shape = |answer: WatchResponse| (answer.events.len(), answer.fragment, answer.header.unwrap().revision);
        write(member, vec![put("k", 1 << 20); 3]).await;
        assert_eq!(shape(Watcher::start(member, prefix("k", 1)).await.next().await), (3, false, 4));

        write(member, vec![put("k", 1 << 20); 2]).await;
        let mut whole = Watcher::start(member, prefix("k", 1)).await;
        assert_eq!([shape(whole.next().await), shape(whole.next().await)], [(3, false, 4), (2, false, 6)]);
        let mut split = Watcher::start(member, WatchCreateRequest { fragment: true, ..prefix("k", 1) }).await;
        for more in [true, true, true, true, false] {
            assert_eq!(shape(split.next().await), (1, more, 6));
        }
    });
}

#[test]
fn a_large_revision_is_split_only_for_a_watch_that_asks_for_fragments() {
    with_limits(Kind::Alone, Limits { request_bytes: 1024, ..Limits::default() }, async |member| {
        let large = |key: &'static str| Put { key: key.into(), value: vec![0; 600].into(), ..Put::default() };
        let success = ["k1", "k2", "k3"].map(large).map(Operation::Put).into();
        write(member, [Command::Txn(Txn { success, ..Txn::default() })]).await;
        assert_eq!(Watcher::start(member, prefix("k", 1)).await.next().await.events.len(), 3);
        let mut watcher = Watcher::start(member, WatchCreateRequest { fragment: true, ..prefix("k", 1) }).await;
        for more in [true, true, false] {
            let answer = watcher.next().await;
            assert_eq!((answer.events.len(), answer.fragment), (1, more));
        }
    });
}

#[test]
fn the_gateway_streams_keep_alives_and_the_expiry_of_a_lease() {
    with_member(Kind::Alone, async |member| {
        let ask = async |path, body| http(member.address, &format!("POST /v3/{path}"), body).await.unwrap().1;
        assert_eq!(ask("lease/grant", r#"{"ID":7,"TTL":2}"#).await["TTL"], "2");
        let txn = r#"{"compare":[{"key":"aw==","target":"CREATE","create_revision":0}],
            "success":[{"request_put":{"key":"aw==","lease":"7"}}]}"#;
        assert_eq!(ask("kv/txn", txn).await["succeeded"], true);
        let renewed = std::time::Instant::now();
        assert_eq!(ask("lease/keepalive", r#"{"ID":"7"}"#).await["result"]["TTL"], "2");

        let body = r#"{"create_request":{"key":"aw==","start_revision":2,"filters":["NOPUT"]}}"#;
        let mut stream = tokio::net::TcpStream::connect(member.address).await.unwrap();
        let request = format!("POST /v3/watch HTTP/1.1\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        stream.write_all(request.as_bytes()).await.unwrap();
        let mut lines = BufReader::new(stream).lines();
        while !lines.next_line().await.unwrap().unwrap().contains(r#""type":"DELETE""#) {}
        assert!(renewed.elapsed() >= Duration::from_secs(2));

        let expired = ask("lease/keepalive", r#"{"ID":"7"}"#).await;
        assert_eq!((expired["result"]["ID"].as_str(), expired["result"].get("TTL")), (Some("7"), None));
        assert_eq!(ask("lease/keepalive", r#"{"ID":"#).await["error"]["grpc_code"], 3);
    });
}
