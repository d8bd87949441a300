//! A member's Prometheus metrics, the HTML page that shows its cluster, and the HTTP server for both.

mod endpoint;
mod etcd;
mod overview;
mod page;
mod process;

use std::sync::{Arc, OnceLock};

use prometheus::core::Collector;
use prometheus::{HistogramOpts, Opts, Registry, TextEncoder};

pub use endpoint::{Gate, MAX_CONNECTIONS, Member, serve, serve_behind};
pub use overview::{MemberView, Overview};
pub use prometheus::{GaugeVec, Histogram, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec};

/// Defines [`Metrics`] from a table with one row for each metric. A row gives the field, its type, the method of
/// [`Registrar`] that creates the metric, the exported name without `epiraft_`, and the label if there is one. The doc
/// comment of a row must be one line, and is also the help text that a scrape shows.
macro_rules! metrics {
    ($(#[doc = $help:literal] $field:ident: $kind:ty = $create:ident($name:literal $(, $label:literal)?);)*) => {
        /// One member's metrics. Looking up a label takes a lock and a hash, so code on a hot path should keep the
        /// labelled handle.
        pub struct Metrics {
            $(#[doc = $help] pub $field: $kind,)*
            registry: Registry,
            etcd: OnceLock<etcd::Series>,
        }

        impl Metrics {
            fn registered_with(add: Registrar) -> Self {
                Self {
                    $($field: add.$create($name, $help.trim() $(, $label)?),)*
                    registry: add.0,
                    etcd: OnceLock::new(),
                }
            }
        }
    };
}

metrics! {
    /// Time from adding an entry to this member's log until the member knows that it is committed.
    commit_latency: Histogram = latency("commit_latency_seconds");
    /// Time to write and sync one batch of the log.
    sync_latency: Histogram = latency("sync_latency_seconds");
    /// Time to answer a client request.
    request_latency: HistogramVec = latencies("request_latency_seconds", "method");
    /// Client requests and connections that were refused.
    request_refusals: IntCounterVec = counters("request_refusals_total", "reason");
    /// Open client connections.
    client_connections: IntGauge = gauge("client_connections");
    /// Client connections that this member closed or refused.
    connections_closed: IntCounterVec = counters("client_connections_closed_total", "cause");
    /// Memory held by responses that clients have not read yet.
    answer_bytes: IntGauge = gauge("answer_bytes");
    /// The limit on memory for responses that clients have not read yet. Above it, large responses wait.
    answer_budget: IntGauge = gauge("answer_budget_bytes");
    /// Whether this member is the leader.
    is_leader: IntGauge = gauge("is_leader");
    /// Whether this member knows a leader.
    has_leader: IntGauge = gauge("has_leader");
    /// The current term.
    term: IntGauge = gauge("term");
    /// The highest index known to be committed.
    commit_index: IntGauge = gauge("commit_index");
    /// The highest index applied to the store.
    applied_index: IntGauge = gauge("applied_index");
    /// 1 for the role that this member has, 0 for the others.
    role: IntGaugeVec = gauges("role", "role");
    /// Elections that this member started.
    elections: IntCounter = counter("elections_total");
    /// Times that this member suspected its leader had failed, before the election timeout.
    leader_suspicions: IntCounter = counter("leader_suspicions_total");
    /// Times that a peer stopped acknowledging packets on an open link.
    link_silences: IntCounter = counter("link_silences_total");
    /// New leaders that this member learned of.
    leader_changes: IntCounter = counter("leader_changes_total");
    /// Replication rounds (batches sent out by the leader) that this member started or first received.
    rounds: IntCounter = counter("rounds_total");
    /// Duplicate copies received of a replication round that this member had already seen.
    repeats: IntCounter = counter("repeats_total");
    /// Times that this member began to resend missing entries as leader, or got them from a peer.
    repairs: IntCounter = counter("repairs_total");
    /// Messages sent to peers.
    messages_sent: IntCounterVec = counters("messages_sent_total", "kind");
    /// Bytes of messages sent to peers.
    bytes_sent: IntCounterVec = counters("sent_bytes_total", "kind");
    /// Messages received from peers.
    messages_received: IntCounterVec = counters("messages_received_total", "kind");
    /// Bytes of messages received from peers.
    bytes_received: IntCounterVec = counters("received_bytes_total", "kind");
    /// Messages to peers that were dropped because a queue was full or a link was down.
    messages_dropped: IntCounter = counter("messages_dropped_total");
    /// Peer connections and frames refused.
    peer_refusals: IntCounterVec = counters("peer_refusals_total", "reason");
    /// Peers to which this member has no direct link.
    unreachable_peers: IntGauge = gauge("unreachable_peers");
    /// The measured round trip of each direct link that is up.
    peer_round_trip: GaugeVec = float_gauges("peer_round_trip_seconds", "peer");
    /// How far a linked peer's wall clock is ahead of this member's.
    peer_clock_offset: GaugeVec = float_gauges("peer_clock_offset_seconds", "peer");
    /// On the leader: how many of the leader's entries each member is not known to hold.
    member_lag: IntGaugeVec = gauges("member_lag_entries", "peer");
    /// Messages forwarded between two members that have no direct link.
    messages_relayed: IntCounter = counter("messages_relayed_total");
    /// Times that this member, as leader, replaced the replication tree.
    tree_changes: IntCounter = counter("tree_changes_total");
    /// Snapshots that this member saved of its own state.
    snapshots_saved: IntCounter = counter("snapshots_saved_total");
    /// Snapshots fetched from a peer.
    snapshots_received: IntCounter = counter("snapshots_received_total");
    /// Snapshots that could not be saved, sent or received.
    snapshot_failures: IntCounter = counter("snapshot_failures_total");
    /// Whether this member is writing a checkpoint.
    checkpoint_running: IntGauge = gauge("checkpoint_running");
    /// Bytes of new records that checkpoints wrote to value files.
    checkpoint_bytes: IntCounter = counter("checkpoint_bytes_total");
    /// Bytes of live records that merges moved to new value files.
    merged_bytes: IntCounter = counter("merged_bytes_total");
    /// Value files that the store uses.
    value_files: IntGauge = gauge("value_files");
    /// The total size of the value files, with the space in them that no merge has freed yet.
    value_file_bytes: IntGauge = gauge("value_file_bytes");
    /// The size of the old log segments that stay on disk for peers that catch up.
    kept_log_bytes: IntGauge = gauge("kept_log_bytes");
    /// Free space on the disk of the data folder.
    disk_free: IntGauge = gauge("disk_free_bytes");
    /// Bytes of value files that the scrub has checked.
    scrubbed_bytes: IntCounter = counter("scrubbed_bytes_total");
    /// Reads of a value from disk that failed, through an I/O error or a wrong checksum.
    value_read_failures: IntCounter = counter("value_read_failures_total");
    /// Values that this member cannot read, and has not repaired yet.
    unreadable_values: IntGauge = gauge("unreadable_values");
    /// Values that this member repaired with a peer's copy.
    values_repaired: IntCounter = counter("values_repaired_total");
    /// The memory that this member may use.
    memory_budget: IntGauge = gauge("memory_budget_bytes");
    /// The memory that each part of this member holds.
    memory: IntGaugeVec = gauges("memory_bytes", "part");
    /// Each part's share of the memory budget.
    memory_limit: IntGaugeVec = gauges("memory_limit_bytes", "part");
    /// The size of the index at which the cluster refuses puts, which the smallest voter sets, or 0 if there is none.
    index_limit: IntGauge = gauge("index_limit_bytes");
    /// 1 for the cause for which this member refuses puts with NOSPACE, 0 for the others.
    no_space: IntGaugeVec = gauges("no_space", "cause");
    /// The size of the store that counts against the quota.
    store_size: IntGauge = gauge("store_size_bytes");
    /// Whether auth is enabled, so that clients must authenticate.
    auth_enabled: IntGauge = gauge("auth_enabled");
    /// The size of the store at which this member refuses writes.
    quota: IntGauge = gauge("quota_bytes");
    /// Keys that exist now.
    keys: IntGauge = gauge("keys");
    /// The store's revision.
    revision: IntGauge = gauge("revision");
    /// The revision of the last compaction, or -1.
    compacted_revision: IntGauge = gauge("compacted_revision");
    /// Active alarms. Only an operator raises alarms.
    alarms: IntGauge = gauge("alarms");
    /// Open watches.
    watches: IntGauge = gauge("watches");
    /// Client writes at this member that have not been answered yet.
    writes_pending: IntGauge = gauge("writes_pending");
    /// Client writes that failed because there was no leader, the leader changed, or they timed out.
    writes_failed: IntCounter = counter("writes_failed_total");
    /// Whether the log is waiting for free space on its disk.
    disk_full: IntGauge = gauge("disk_full");
    /// Unix time at which a certificate of this member expires, or the earliest expiry of a port's CAs.
    certificate_expiry: IntGaugeVec = gauges("certificate_expiry_timestamp_seconds", "certificate");
    /// Whether this member is a voter whose data folder is registered in the membership.
    has_vote: IntGauge = gauge("has_vote");
    /// Whether this member is a learner.
    is_learner: IntGauge = gauge("is_learner");
    /// Members of the cluster, learners included.
    members: IntGauge = gauge("members");
    /// Times that a peer's state hash differed from this member's.
    state_disagreements: IntCounter = counter("state_disagreements_total");
    /// Times that this member, as leader, found that a member had lost entries it had acknowledged.
    log_regressions: IntCounter = counter("lapses_total");
    /// Whether a write to the log has taken over two election timeouts.
    disk_stalled: IntGauge = gauge("disk_stalled");
    /// The cluster's feature level.
    feature_level: IntGauge = gauge("feature_level");
    /// The highest feature level of this release.
    supported_feature_level: IntGauge = gauge("supported_feature_level");
    /// Always 1. The label is the id of this member's cluster incarnation.
    incarnation: IntGaugeVec = gauges("history_info", "history");
}

/// A guard that increments a gauge when it is created, and decrements it when it is dropped.
pub struct GaugeGuard(IntGauge);

impl GaugeGuard {
    pub fn new(gauge: &IntGauge) -> Self {
        gauge.inc();
        Self(gauge.clone())
    }
}

impl Drop for GaugeGuard {
    fn drop(&mut self) {
        self.0.dec();
    }
}

impl Metrics {
    /// Creates the metrics in a registry of their own, so that several members can run in one process.
    pub fn new() -> Arc<Self> {
        let add = Registrar(Registry::new());
        add.register(process::Process::new());
        let build = add.gauges("build_info", "Always 1. The label is this member's release.", "release");
        build.with_label_values(&[env!("CARGO_PKG_VERSION")]).set(1);
        Arc::new(Self::registered_with(add))
    }

    /// Makes every later scrape also export, under etcd's names, the metrics that have an equivalent in etcd.
    pub fn offer_etcd_series(&self, api_version: &str) {
        self.etcd.get_or_init(|| etcd::Series::new(api_version));
    }

    /// Returns the current values of all metrics, in Prometheus's text format.
    pub fn render(&self) -> String {
        let mut families = self.registry.gather();
        let etcds = self.etcd.get().map(|series| series.derive_from(&families));
        families.extend(etcds.into_iter().flatten());
        TextEncoder::new().encode_to_string(&families).expect("gathered families are never empty")
    }
}

const WELL_FORMED: &str = "metric names are constant, well formed and distinct";

/// Creates metrics with the `epiraft_` prefix, and registers them.
struct Registrar(Registry);

impl Registrar {
    fn register<Metric: Collector + Clone + 'static>(&self, metric: prometheus::Result<Metric>) -> Metric {
        let metric = metric.expect(WELL_FORMED);
        self.0.register(Box::new(metric.clone())).expect(WELL_FORMED);
        metric
    }

    fn counter(&self, name: &str, help: &str) -> IntCounter {
        self.register(IntCounter::with_opts(options(name, help)))
    }

    fn counters(&self, name: &str, help: &str, label: &str) -> IntCounterVec {
        self.register(IntCounterVec::new(options(name, help), &[label]))
    }

    fn gauge(&self, name: &str, help: &str) -> IntGauge {
        self.register(IntGauge::with_opts(options(name, help)))
    }

    fn gauges(&self, name: &str, help: &str, label: &str) -> IntGaugeVec {
        self.register(IntGaugeVec::new(options(name, help), &[label]))
    }

    fn float_gauges(&self, name: &str, help: &str, label: &str) -> GaugeVec {
        self.register(GaugeVec::new(options(name, help), &[label]))
    }

    fn latency(&self, name: &str, help: &str) -> Histogram {
        self.register(Histogram::with_opts(latency_options(name, help)))
    }

    fn latencies(&self, name: &str, help: &str, label: &str) -> HistogramVec {
        self.register(HistogramVec::new(latency_options(name, help), &[label]))
    }
}

fn options(name: &str, help: &str) -> Opts {
    Opts::new(name, help).namespace("epiraft")
}

/// Returns options for a latency histogram. Its buckets double from 50 µs, which is less than a fast sync, to 13 s,
/// which is more than the request timeout.
fn latency_options(name: &str, help: &str) -> HistogramOpts {
    let buckets = (0..19).map(|step| f64::from(50 << step) / 1e6).collect();
    HistogramOpts::from(options(name, help)).buckets(buckets)
}
