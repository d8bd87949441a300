//! Exports metrics under etcd's names too, where the meaning is the same, so that dashboards and alerts written for
//! etcd keep working.

use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};

use prometheus::proto::MetricFamily;
use prometheus::{HistogramOpts, HistogramVec, IntGaugeVec, Opts, Registry, exponential_buckets};

use crate::{Registrar, WELL_FORMED};

/// Pairs of an etcd metric's name and the name of the equivalent epiraft metric, without its `epiraft_` prefix.
const COUNTERPARTS: [(&str, &str); 18] = [
    ("etcd_server_has_leader", "has_leader"),
    ("etcd_server_is_leader", "is_leader"),
    ("etcd_server_is_learner", "is_learner"),
    ("etcd_server_leader_changes_seen_total", "leader_changes_total"),
    ("etcd_server_proposals_committed_total", "commit_index"),
    ("etcd_server_proposals_applied_total", "applied_index"),
    ("etcd_server_proposals_pending", "writes_pending"),
    ("etcd_server_proposals_failed_total", "writes_failed_total"),
    ("etcd_server_quota_backend_bytes", "quota_bytes"),
    ("etcd_mvcc_db_total_size_in_bytes", "store_size_bytes"),
    ("etcd_mvcc_db_total_size_in_use_in_bytes", "store_size_bytes"),
    ("etcd_debugging_mvcc_keys_total", "keys"),
    ("etcd_debugging_mvcc_current_revision", "revision"),
    ("etcd_debugging_mvcc_compact_revision", "compacted_revision"),
    ("etcd_debugging_mvcc_watcher_total", "watches"),
    ("etcd_disk_wal_fsync_duration_seconds", "sync_latency_seconds"),
    ("etcd_network_peer_sent_bytes_total", "sent_bytes_total"),
    ("etcd_network_peer_received_bytes_total", "received_bytes_total"),
];

/// The metrics that are exported under etcd's names.
pub(crate) struct Series {
    /// The etcd metrics that are not renamed copies of epiraft's, because their type or labels differ.
    registry: Registry,
    round_trips: HistogramVec,
    /// The peers that `round_trips` has a series for.
    peers: Mutex<BTreeSet<String>>,
}

impl Series {
    pub fn new(api_version: &str) -> Self {
        let add = Registrar(Registry::new());
        let minor = api_version.rsplit_once('.').map_or(api_version, |(minor, _)| minor);
        for (name, label, version) in
            [("etcd_server_version", "server_version", api_version), ("etcd_cluster_version", "cluster_version", minor)]
        {
            let options = Opts::new(name, "Always 1. The label is the version of etcd's API that this member serves.");
            add.register(IntGaugeVec::new(options, &[label])).with_label_values(&[version]).set(1);
        }
        let options = HistogramOpts::new(
            "etcd_network_peer_round_trip_time_seconds",
            "Round-trip time of the direct link to each peer, sampled once for each scrape.",
        );
        let options = options.buckets(exponential_buckets(0.0001, 2.0, 16).expect(WELL_FORMED));
        Self {
            round_trips: add.register(HistogramVec::new(options, &["To"])),
            registry: add.0,
            peers: Mutex::default(),
        }
    }

    /// Builds etcd's metrics from a scrape of epiraft's own. It also adds one sample for each link to the histogram of
    /// round trips.
    pub fn derive_from(&self, ours: &[MetricFamily]) -> Vec<MetricFamily> {
        let find = |name: &str| ours.iter().find(|family| family.name().strip_prefix("epiraft_") == Some(name));
        let mut peers = self.peers.lock().unwrap_or_else(PoisonError::into_inner);
        let earlier = std::mem::take(&mut *peers);
        for link in find("peer_round_trip_seconds").into_iter().flat_map(MetricFamily::get_metric) {
            let Some(peer) = link.get_label().first().map(|label| label.value()) else { continue };
            self.round_trips.with_label_values(&[peer]).observe(link.get_gauge().get_value());
            peers.insert(peer.to_owned());
        }
        // Remove the series of peers whose link is down, as epiraft's own gauge does. Removal fails only if the series
        // does not exist.
        earlier.difference(&peers).for_each(|gone| _ = self.round_trips.remove_label_values(&[gone]));
        let renamed = COUNTERPARTS.iter().filter_map(|&(theirs, name)| {
            let mut family = find(name)?.clone();
            family.set_name(theirs.to_owned());
            Some(family)
        });
        renamed.chain(self.registry.gather()).collect()
    }
}
