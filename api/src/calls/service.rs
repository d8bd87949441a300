//! The state that all calls share.

use std::sync::Arc;

use actors::Node;
use kv::Revision;
use metrics::{Histogram, Metrics};
use tokio::sync::{Semaphore, watch};
use tokio::time::Instant;

use super::freshness::Freshness;
use super::renewal_queue::RenewalQueue;
use super::scans::Scans;
use super::watch::batches::Batches;
use super::watch::hub::Hub;
use crate::access::hashers::Hashers;
use crate::access::lifetimes::Lifetimes;
use crate::access::refusal_log::RefusalLog;
use crate::budget::Budget;
use crate::errors::{Error, NoRoom};
use crate::limits::{self, Limits, LoginSettings};
use crate::proto::ResponseHeader;

/// The API server of one member. The other files of `calls` add a method for each call.
pub(crate) struct Service {
    pub node: Node,
    pub metrics: Arc<Metrics>,
    pub limits: Limits,
    pub logins: LoginSettings,
    /// Issues tokens, and tracks when they expire.
    pub lifetimes: Lifetimes,
    /// The memory budget for requests that are being received or processed.
    pub request_budget: Arc<Budget>,
    /// The memory budget for responses that clients have not read yet.
    pub response_budget: Arc<Budget>,
    /// Limits the calls that are in progress.
    pub in_progress: Semaphore,
    /// Limits the open streams, and the calls that wait for a lock or an election.
    pub streams: Arc<Semaphore>,
    /// Limits the keep-alive streams. They have their own limit, so that watches and locks cannot keep a lease from
    /// being renewed.
    pub keep_alive_streams: Arc<Semaphore>,
    /// Limits the streams that need no login. They have their own limit, so that unauthenticated clients cannot lock
    /// users out.
    pub anonymous_streams: Arc<Semaphore>,
    /// The threads that hash and check passwords.
    pub(super) hashers: Hashers,
    pub(super) refusal_log: RefusalLog,
    pub(super) freshness: Freshness,
    /// Limits the backups that are being sent.
    pub(super) backups: Arc<Semaphore>,
    /// Limits the watches of all streams together.
    pub(super) watches: Arc<Semaphore>,
    /// Wakes the watches whose keys have changed.
    pub(super) hub: Arc<Hub>,
    /// Caches encoded events, so that watches which send the same events share them.
    pub(super) batches: Batches,
    pub(super) renewals: RenewalQueue,
    pub(super) scans: Scans,
    /// True until this member first has a leader, and again whenever it has been without a leader for three election
    /// timeouts.
    pub(super) leaderless: watch::Sender<bool>,
    /// The lack of room that was last logged.
    pub(super) reported_room: parking_lot::Mutex<Option<NoRoom>>,
    pub(super) latency: Latencies,
    pub(super) started: Instant,
}

/// The latency histograms of the most frequent calls. They are looked up once, which spares each request a lock and a
/// hash of the label.
pub(super) struct Latencies {
    pub put: Histogram,
    pub range: Histogram,
    pub delete_range: Histogram,
    pub status: Histogram,
}

impl Service {
    pub(super) fn new(
        node: Node,
        limits: Limits,
        logins: LoginSettings,
        metrics: Arc<Metrics>,
        renewals: RenewalQueue,
    ) -> Self {
        let histogram = |method: &str| metrics.request_latency.with_label_values(&[method]);
        let latency = Latencies {
            put: histogram("Put"),
            range: histogram("Range"),
            delete_range: histogram("DeleteRange"),
            status: histogram("Status"),
        };
        // This creates the time series, so that it is exported as zero before the first refusal.
        metrics.request_refusals.with_label_values(&[Error::TooManyRequests.reason()]).reset();
        let semaphore = |count: usize| Arc::new(Semaphore::new(count.min(Semaphore::MAX_PERMITS)));
        let (response_budget, scans) =
            (Budget::new(limits.answer_bytes), Scans::new(node.clone(), limits.threads.max(2)));
        Self {
            hub: Hub::new(node.clone()),
            batches: Batches::new(response_budget.clone(), scans.clone(), limits.request_bytes),
            leaderless: watch::Sender::new(node.status().leader.is_none()),
            request_budget: Budget::new(limits.arriving_bytes),
            in_progress: Semaphore::new(limits::REQUESTS_IN_PROGRESS),
            backups: semaphore(limits::RUNNING_BACKUPS),
            watches: semaphore(limits.watches),
            streams: semaphore(limits.streams),
            keep_alive_streams: semaphore(limits.streams),
            anonymous_streams: semaphore(limits.streams),
            hashers: Hashers::new(limits.password_threads()),
            refusal_log: RefusalLog::default(),
            reported_room: Default::default(),
            lifetimes: Lifetimes::new(node.token_clock().clone(), &logins),
            freshness: Freshness::new(&node),
            logins,
            response_budget,
            scans,
            node,
            metrics,
            limits,
            renewals,
            latency,
            started: Instant::now(),
        }
    }

    pub fn revision(&self) -> Revision {
        self.node.store().revision()
    }

    /// Builds the header of a response that was served at `revision`.
    pub fn header(&self, revision: Revision) -> Option<ResponseHeader> {
        let status = self.node.status();
        Some(ResponseHeader {
            cluster_id: status.cluster,
            member_id: status.member.0.into(),
            revision,
            raft_term: status.term.0,
        })
    }
}
