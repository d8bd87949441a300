//! A learner takes in 60 MiB across 150 ms of round trip. A benchmark compares the time with etcd's.

use protocol::Mode;

use crate::harness::values::Values;
use crate::harness::{Cluster, PEER_PORT, until};
use crate::long_link::LongLink;

const BYTES: usize = 60 << 20;
const VALUES: Values = Values::new(BYTES / (8 << 10), 8 << 10);

#[derive(Clone, Copy, PartialEq)]
enum Source {
    Log,
    Snapshot,
}

impl Source {
    /// The bytes that the learner has received from this source.
    fn received(self, cluster: &Cluster) -> usize {
        let kinds: &[_] = if self == Self::Log { &["supply", "append"] } else { &["chunk"] };
        let bytes = |kind| cluster.metric(1, &format!(r#"epiraft_received_bytes_total{{kind="{kind}"}}"#));
        kinds.iter().filter_map(bytes).sum::<f64>() as usize
    }
}

/// Fills n0 so that it can offer its values only from `source`, and starts the learner n1 at the far end of a long link.
async fn start_learner(source: Source) -> (Cluster, LongLink) {
    let snapshot_after = if source == Source::Log { "1GiB" } else { "2MiB" };
    let builder = Cluster::of(1, Mode::Tree).with("limits", r#"memory_bytes = "4GiB""#);
    let mut cluster = builder.with("storage", &format!("snapshot_after_bytes = '{snapshot_after}'")).init().await;
    LongLink::hide(&cluster, 0);
    cluster.start(0);
    cluster.until_serving().await;
    VALUES.write(&mut cluster.client(0).await).await;
    if source == Source::Snapshot {
        cluster.outrun_log().await;
    }
    cluster.add(0, &["--learner", &format!("--peer-port={PEER_PORT}")]).await;
    LongLink::hide(&cluster, 1);
    let link = LongLink::start(&cluster);
    cluster.start(1);
    (cluster, link)
}

/// Checks that the learner gets every value from `source`, and about once.
async fn assert_caught_up(cluster: &Cluster, source: Source) {
    cluster.client(0).await.put("meanwhile", "written").await.unwrap();
    assert_eq!(cluster.read(1, "meanwhile").await.as_deref(), Some("written"));
    VALUES.assert_held(cluster, 1).await;
    let snapshots = cluster.metric(1, "epiraft_snapshots_received_total");
    assert_eq!(snapshots, Some((source == Source::Snapshot).into()));
    let received = source.received(cluster);
    assert!((BYTES..BYTES * 4 / 3).contains(&received), "the learner has received {received} bytes");
}

/// Release 0.5.0 had one message on its way at a time, with at most 1 MiB of entries or 512 KiB of a snapshot. It so
/// needed at least 60 or 120 round trips, however fast the machine was. QUIC's slow start and its window of 4 MiB need
/// about 25.
async fn fills_the_link(source: Source) {
    let (cluster, link) = start_learner(source).await;
    assert_caught_up(&cluster, source).await;
    let round_trips = link.busy_round_trips();
    assert!(round_trips <= 50, "the transfer took {round_trips} round trips");
}

/// The link breaks after half of the data, so a transfer that started again would bring one and a half times the data.
async fn goes_on_after_a_broken_link(source: Source) {
    let (cluster, link) = start_learner(source).await;
    until("half of the data has arrived", async || source.received(&cluster) >= BYTES / 2).await;
    link.set_cut(true);
    until("both have given the link up", async || cluster.total("epiraft_unreachable_peers") == 2.0).await;
    assert!(source.received(&cluster) < BYTES, "the link broke too late");
    link.set_cut(false);
    assert_caught_up(&cluster, source).await;
}

#[tokio::test]
#[ignore = "needs the CPU to itself"]
async fn the_log_crosses_a_long_link_in_few_round_trips() {
    fills_the_link(Source::Log).await;
}

#[tokio::test]
#[ignore = "needs the CPU to itself"]
async fn a_snapshot_crosses_a_long_link_in_few_round_trips() {
    fills_the_link(Source::Snapshot).await;
}

#[tokio::test]
#[ignore = "needs the CPU to itself"]
async fn the_transfer_of_the_log_goes_on_after_a_broken_link() {
    goes_on_after_a_broken_link(Source::Log).await;
}

#[tokio::test]
#[ignore = "needs the CPU to itself"]
async fn the_transfer_of_a_snapshot_goes_on_after_a_broken_link() {
    goes_on_after_a_broken_link(Source::Snapshot).await;
}
