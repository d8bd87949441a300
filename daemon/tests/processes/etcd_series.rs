//! Metrics under etcd's names.

use api::client::{self, Tls};
use api::proto::watch_request::RequestUnion;
use api::proto::{WatchCreateRequest, WatchRequest};
use protocol::Mode;

use crate::harness::{Cluster, http, until};

#[tokio::test]
async fn the_setting_etcd_series_exports_exactly_the_documented_series() {
    let mut cluster = Cluster::of(2, Mode::Tree).init().await;
    cluster.edit_config(0, "[tls]", "[metrics]\netcd_series = true\n\n[tls]");
    cluster.start_each(&[0, 1]);
    cluster.until_serving().await;
    let mut client = cluster.client(0).await;
    for key in ["one", "two", "two"] {
        client.put(key, "value").await.unwrap();
    }
    let create = RequestUnion::CreateRequest(WatchCreateRequest { key: "one".into(), ..Default::default() });
    let watch =
        client::watch(cluster.channel(0, &Tls::default()).await, WatchRequest { request_union: Some(create) }).await;
    let figures = || {
        ["keys_total", "current_revision", "watcher_total"]
            .map(|name| cluster.metric(0, &format!("etcd_debugging_mvcc_{name}")))
    };
    until("the figures are right", async || figures() == [2.0, 4.0, 1.0].map(Some)).await;
    drop(watch);
    until("the watch is gone", async || figures()[2] == Some(0.0)).await;

    let series = |member| {
        let text = http(&cluster.metrics_endpoint(member), "/metrics", "").unwrap().1;
        let names = text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
        std::collections::BTreeSet::from_iter(names.filter(|name| name.starts_with("etcd_")).map(str::to_owned))
    };
    let page = include_str!("../../../docs/reference/metrics.md").split('`').skip(1).step_by(2);
    let listed = page.filter(|name| name.starts_with("etcd_") && *name != "etcd_series").map(str::to_owned).collect();
    until("they are those of the page", async || series(0) == listed).await;
    assert!(series(1).is_empty());

    cluster.kill(&[1]).await;
    assert!(client.put("one", "lost").await.is_err());
    assert_eq!(
        ["failed_total", "pending"].map(|name| cluster.metric(0, &format!("etcd_server_proposals_{name}"))),
        [Some(1.0), Some(0.0)]
    );
}
