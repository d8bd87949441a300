//! The memory budget: the refusal of puts when the index fills it, and the metrics of its parts.

use api::client::{Code, Status, Tls};
use api::proto::{LeaseClient, LeaseGrantRequest, PutRequest};
use protocol::Mode;

use crate::harness::raw_client::{RawClient, framed};
use crate::harness::values::{NO_SPACE, Values};
use crate::harness::{Cluster, bulk, lower_priority, until};

const MEBIBYTE: f64 = (1 << 20) as f64;
const SMALL_BUDGET: &str = r#"memory_bytes = "64MiB""#;
const REFUSES: &str = r#"epiraft_no_space{cause="memory"}"#;

fn assert_no_space(status: Status) {
    assert_eq!((status.code(), status.message()), (Code::ResourceExhausted, NO_SPACE));
}

fn part(cluster: &Cluster, series: &str, part: &str) -> Option<f64> {
    cluster.metric(0, &format!(r#"epiraft_{series}{{part="{part}"}}"#))
}

/// Starts three members, of which only n1 has a small budget, and writes keys until that is full. Returns those keys.
async fn filled() -> (Cluster, Values) {
    lower_priority();
    let mut cluster = Cluster::of(3, Mode::Tree).with("limits", bulk::LARGE_TXNS).init().await;
    cluster.edit_config(1, "[limits]", &format!("[limits]\n{SMALL_BUDGET}"));
    cluster.start_each(&[0, 1, 2]);
    cluster.until_serving().await;
    let share = cluster.metric(1, r#"epiraft_memory_limit_bytes{part="index"}"#);
    assert!(share > Some(0.0) && share < Some(64.0 * MEBIBYTE), "{share:?}");
    for member in cluster.all() {
        until("it knows n1's limit", async || cluster.metric(member, "epiraft_index_limit_bytes") == share).await;
    }
    let (keys, status) = Values::new(500_000, 64).try_write(&mut cluster.client(0).await).await.unwrap_err();
    assert_no_space(status);
    cluster.until_serving().await;
    (cluster, Values::new(keys, 64))
}

async fn until_puts_are_taken(cluster: &Cluster) {
    for member in cluster.all() {
        let mut client = cluster.client(member).await;
        until(&format!("n{member} takes a put"), async || client.put("again", "yes").await.is_ok()).await;
        cluster.until_logged(member, &["there is room again"]).await;
    }
    until("no member reports a lack of room", async || cluster.total(REFUSES) == 0.0).await;
}

#[tokio::test]
async fn the_smallest_voters_budget_makes_every_member_refuse_puts_until_keys_are_deleted() {
    let (cluster, values) = filled().await;
    for member in cluster.all() {
        let (mut client, channel) = (cluster.client(member).await, cluster.channel(member, &Tls::default()).await);
        assert_no_space(client.put("refused", "yes").await.unwrap_err());
        assert_no_space(LeaseClient::new(channel).lease_grant(LeaseGrantRequest { ttl: 9, id: 0 }).await.unwrap_err());
        cluster.until_logged(member, &["WARN", "NOSPACE", "the memory budget of the voter n1"]).await;
        cluster.until_counted(member, REFUSES, 1.0).await;
        assert!(client.value(values.keys - 1).await.unwrap() == values.value(values.keys - 1));
        assert_eq!(client.get("refused").await.unwrap(), None);
    }
    cluster.client(2).await.delete_and_compact(1000..values.keys).await;
    until_puts_are_taken(&cluster).await;
    Values::new(1000, values.bytes).assert_held(&cluster, 1).await;
    assert_eq!(cluster.total("epiraft_state_disagreements_total"), 0.0);
}

#[tokio::test]
async fn the_refusal_lasts_while_the_smallest_voter_is_down_and_lifts_when_it_returns_with_more_memory() {
    let (mut cluster, values) = filled().await;
    for member in cluster.all() {
        cluster.until_voting(member).await;
        cluster.until_counted(member, REFUSES, 1.0).await;
    }
    cluster.kill(&[1]).await;
    cluster.until_serving().await;
    assert_no_space(cluster.client(0).await.put("refused", "yes").await.unwrap_err());
    cluster.edit_config(1, SMALL_BUDGET, r#"memory_bytes = "256MiB""#);
    cluster.start(1);
    until_puts_are_taken(&cluster).await;
    values.assert_held(&cluster, 1).await;
}

#[tokio::test]
async fn the_metrics_show_each_part_of_the_budget() {
    lower_priority();
    let cluster = Cluster::of(1, Mode::Tree).with("limits", SMALL_BUDGET).start().await;
    let held = |name| part(&cluster, "memory_bytes", name);
    let share = |name| part(&cluster, "memory_limit_bytes", name).expect(name);
    let until_held =
        async |name, least| until(&format!("{name} holds {least}"), async || held(name) >= Some(least)).await;
    assert_eq!(cluster.metric(0, "epiraft_memory_budget_bytes"), Some(64.0 * MEBIBYTE));
    let shares = ["index", "cache", "log", "requests", "answers"].map(share);
    assert!(shares.iter().all(|&share| share > 0.0) && shares.iter().sum::<f64>() < 64.0 * MEBIBYTE, "{shares:?}");
    until_held("backlog", 0.0).await;

    // These values exceed the shares of the log and of the cache.
    let (many, mut client) = (Values::new(768, 16 << 10), cluster.client(0).await);
    many.write(&mut client).await;
    for number in 0..many.keys {
        assert!(client.value(number).await.unwrap() == many.value(number));
    }
    until_held("cache", share("cache") / 2.0).await;
    until_held("index", 100.0 * many.keys as f64).await;
    assert!(held("cache") <= Some(share("cache")) && held("index") < Some(MEBIBYTE));
    until("the log is within its share", async || held("log") <= Some(share("log"))).await;

    // These writes are too small to cause a checkpoint soon.
    until("a value waits for a checkpoint", async || {
        client.put("small", &"s".repeat(1000)).await.unwrap();
        held("unsaved") >= Some(1000.0) && held("log") >= Some(1000.0)
    })
    .await;

    // One client sends half of a request, and another does not read its response.
    let mut sender = RawClient::connect(&cluster.endpoint(0)).await;
    let put = framed(&PutRequest { key: "half".into(), value: vec![7; 1 << 20].into(), ..Default::default() });
    let call = sender.open("KV/Put");
    sender.upload(call, &put[..put.len() / 2]).await.unwrap();
    let mut reader = RawClient::stalled(&cluster.endpoint(0)).await;
    reader.ask("KV/Range", &bulk::range());
    reader.flush().await.unwrap();
    until_held("requests", MEBIBYTE / 4.0).await;
    until_held("answers", 1.0).await;
    drop((sender, reader));
    until("both are freed", async || [held("requests"), held("answers")] == [Some(0.0); 2]).await;
}

#[tokio::test]
async fn values_count_as_unsaved_before_the_first_checkpoint() {
    let cluster = Cluster::of(1, Mode::Tree).start().await;
    Values::new(32, 16 << 10).write(&mut cluster.client(0).await).await;
    for name in ["log", "unsaved"] {
        let is_counted = async || part(&cluster, "memory_bytes", name) >= Some(MEBIBYTE / 2.0);
        until(&format!("the part `{name}` holds the values"), is_counted).await;
    }
}
