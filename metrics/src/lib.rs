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

/// One member's metrics. The help texts in [`Metrics::new`] say what each measures. Looking up a label takes a lock and
/// a hash, so code on a hot path should keep the labelled handle.
pub struct Metrics {
    pub commit_latency: Histogram,
    pub sync_latency: Histogram,
    /// The time to answer a client request, labelled by `method`.
    pub request_latency: HistogramVec,
    /// Refused client requests and connections, labelled by `reason`.
    pub request_refusals: IntCounterVec,
    pub client_connections: IntGauge,
    /// Client connections that this member closed or refused, labelled by `cause`.
    pub connections_closed: IntCounterVec,
    pub answer_bytes: IntGauge,
    pub answer_budget: IntGauge,
    pub is_leader: IntGauge,
    pub has_leader: IntGauge,
    pub term: IntGauge,
    pub commit_index: IntGauge,
    pub applied_index: IntGauge,
    /// Labelled by `role`: 1 for the member's current role, and 0 for the others.
    pub role: IntGaugeVec,
    pub elections: IntCounter,
    pub leader_suspicions: IntCounter,
    pub link_silences: IntCounter,
    pub leader_changes: IntCounter,
    pub rounds: IntCounter,
    pub repeats: IntCounter,
    pub repairs: IntCounter,
    /// Messages sent to peers. Like the other three counters of messages and bytes, it is labelled by the message's
    /// `kind`.
    pub messages_sent: IntCounterVec,
    pub bytes_sent: IntCounterVec,
    pub messages_received: IntCounterVec,
    pub bytes_received: IntCounterVec,
    pub messages_dropped: IntCounter,
    /// Refused peer connections and frames, labelled by `reason`.
    pub peer_refusals: IntCounterVec,
    pub unreachable_peers: IntGauge,
    /// The round-trip time of each direct link. Like `peer_clock_offset` and `member_lag`, it is labelled by `peer`.
    pub peer_round_trip: GaugeVec,
    pub peer_clock_offset: GaugeVec,
    pub member_lag: IntGaugeVec,
    pub messages_relayed: IntCounter,
    pub tree_changes: IntCounter,
    pub snapshots_saved: IntCounter,
    pub snapshots_received: IntCounter,
    pub snapshot_failures: IntCounter,
    pub store_size: IntGauge,
    pub quota: IntGauge,
    pub keys: IntGauge,
    pub revision: IntGauge,
    pub compacted_revision: IntGauge,
    pub alarms: IntGauge,
    pub watches: IntGauge,
    pub writes_pending: IntGauge,
    pub writes_failed: IntCounter,
    pub auth_enabled: IntGauge,
    pub disk_full: IntGauge,
    /// The Unix time at which each certificate expires, labelled by `certificate`.
    pub certificate_expiry: IntGaugeVec,
    pub has_vote: IntGauge,
    pub is_learner: IntGauge,
    pub members: IntGauge,
    pub state_disagreements: IntCounter,
    pub log_regressions: IntCounter,
    pub disk_stalled: IntGauge,
    pub feature_level: IntGauge,
    pub supported_feature_level: IntGauge,
    /// Always 1, with the id of the cluster incarnation in the label `history`.
    pub incarnation: IntGaugeVec,
    registry: Registry,
    etcd: OnceLock<etcd::Series>,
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
        Arc::new(Self {
            commit_latency: add.latency(
                "commit_latency_seconds",
                "Time from adding an entry to this member's log until the member knows that it is committed.",
            ),
            sync_latency: add.latency("sync_latency_seconds", "Time to write and sync one batch of the log."),
            request_latency: add.latencies("request_latency_seconds", "Time to answer a client request.", "method"),
            request_refusals: add.counters(
                "request_refusals_total",
                "Client requests and connections that were refused.",
                "reason",
            ),
            client_connections: add.gauge("client_connections", "Open client connections."),
            connections_closed: add.counters(
                "client_connections_closed_total",
                "Client connections that this member closed or refused.",
                "cause",
            ),
            answer_bytes: add.gauge("answer_bytes", "Memory held by responses that clients have not read yet."),
            answer_budget: add
                .gauge("answer_budget_bytes", "Memory for unread responses, above which large responses must wait."),
            is_leader: add.gauge("is_leader", "Whether this member is the leader."),
            has_leader: add.gauge("has_leader", "Whether this member knows a leader."),
            term: add.gauge("term", "The current term."),
            commit_index: add.gauge("commit_index", "The highest index known to be committed."),
            applied_index: add.gauge("applied_index", "The highest index applied to the store."),
            role: add.gauges("role", "1 for the role that this member has, 0 for the others.", "role"),
            elections: add.counter("elections_total", "Elections that this member started."),
            leader_suspicions: add.counter(
                "leader_suspicions_total",
                "Times that this member suspected its leader had failed, before the election timeout.",
            ),
            link_silences: add
                .counter("link_silences_total", "Times that a peer stopped acknowledging packets on an open link."),
            leader_changes: add.counter("leader_changes_total", "New leaders that this member learned of."),
            rounds: add
                .counter("rounds_total", "Replication rounds that this member started or saw for the first time."),
            repeats: add.counter(
                "repeats_total",
                "Duplicate copies received of a replication round that this member had already seen.",
            ),
            repairs: add.counter(
                "repairs_total",
                "Direct repairs of a lagging log that this member received, or began as leader.",
            ),
            messages_sent: add.counters("messages_sent_total", "Messages sent to peers.", "kind"),
            bytes_sent: add.counters("sent_bytes_total", "Bytes of messages sent to peers.", "kind"),
            messages_received: add.counters("messages_received_total", "Messages received from peers.", "kind"),
            bytes_received: add.counters("received_bytes_total", "Bytes of messages received from peers.", "kind"),
            messages_dropped: add.counter(
                "messages_dropped_total",
                "Messages to peers that were dropped because a queue was full or a link was down.",
            ),
            peer_refusals: add.counters("peer_refusals_total", "Peer connections and frames refused.", "reason"),
            unreachable_peers: add.gauge("unreachable_peers", "Peers to which this member has no direct link."),
            peer_round_trip: add.register(GaugeVec::new(
                options("peer_round_trip_seconds", "The measured round trip of each direct link that is up."),
                &["peer"],
            )),
            peer_clock_offset: add.register(GaugeVec::new(
                options("peer_clock_offset_seconds", "How far a linked peer's wall clock is ahead of this member's."),
                &["peer"],
            )),
            member_lag: add.gauges(
                "member_lag_entries",
                "On the leader: entries that a member is not known to hold.",
                "peer",
            ),
            messages_relayed: add
                .counter("messages_relayed_total", "Messages forwarded between two members that have no direct link."),
            tree_changes: add
                .counter("tree_changes_total", "Times that this member, as leader, replaced the replication tree."),
            snapshots_saved: add.counter("snapshots_saved_total", "Snapshots that this member saved of its own state."),
            snapshots_received: add.counter("snapshots_received_total", "Snapshots fetched from a peer."),
            snapshot_failures: add
                .counter("snapshot_failures_total", "Snapshots that could not be saved, sent or received."),
            store_size: add.gauge("store_size_bytes", "The size of the store that counts against the quota."),
            auth_enabled: add.gauge("auth_enabled", "Whether auth is enabled, so that clients must authenticate."),
            quota: add.gauge("quota_bytes", "The size of the store at which this member refuses writes."),
            keys: add.gauge("keys", "Keys that exist now."),
            revision: add.gauge("revision", "The store's revision."),
            compacted_revision: add.gauge("compacted_revision", "The revision of the last compaction, or -1."),
            alarms: add.gauge("alarms", "Active alarms. Only an operator raises alarms."),
            watches: add.gauge("watches", "Open watches."),
            writes_pending: add
                .gauge("writes_pending", "Client writes at this member that have not been answered yet."),
            writes_failed: add.counter(
                "writes_failed_total",
                "Client writes that failed because there was no leader, the leader changed, or they timed out.",
            ),
            disk_full: add.gauge("disk_full", "Whether the log is waiting for free space on its disk."),
            certificate_expiry: add.gauges(
                "certificate_expiry_timestamp_seconds",
                "Unix time at which a certificate of this member expires, or the earliest expiry of a port's CAs.",
                "certificate",
            ),
            has_vote: add
                .gauge("has_vote", "Whether this member is a voter whose data folder is registered in the membership."),
            is_learner: add.gauge("is_learner", "Whether this member is a learner."),
            members: add.gauge("members", "Members of the cluster, learners included."),
            state_disagreements: add
                .counter("state_disagreements_total", "Times that a peer's state hash differed from this member's."),
            log_regressions: add.counter(
                "lapses_total",
                "Times that this member, as leader, found that a member had lost entries it had acknowledged.",
            ),
            disk_stalled: add.gauge("disk_stalled", "Whether a write to the log has taken over two election timeouts."),
            feature_level: add.gauge("feature_level", "The cluster's feature level."),
            supported_feature_level: add.gauge("supported_feature_level", "The highest feature level of this release."),
            incarnation: add.gauges(
                "history_info",
                "Always 1. The label is the id of this member's cluster incarnation.",
                "history",
            ),
            registry: add.0,
            etcd: OnceLock::new(),
        })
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
