//! The problems that a running member can detect in itself, which `epiraft status` reports.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use metrics::Metrics;
use parking_lot::Mutex;

/// How long a refusal of a peer counts as a problem. A refused peer dials again about every second, so after this long
/// without a refusal the peer has gone.
const REFUSAL_MEMORY: Duration = Duration::from_secs(10);
/// The disk counts as stalled when one write to the log has taken this many election timeouts.
const STALLED_TIMEOUTS: u32 = 2;
/// The applier counts as stalled when an entry is still unapplied this long after its commit. By then a client that
/// waited for the entry has been told that its request timed out.
const STALLED_APPLYING: Duration = Duration::from_secs(30);

/// How many reports of values that a peer has compacted away are remembered.
const COMPACTED_VALUES: usize = 8192;

/// A problem that a member reports about itself. The most serious comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HealthProblem {
    /// A peer belongs to another cluster incarnation.
    TwoIncarnations,
    /// Two processes run under the name of one peer.
    Duplicate,
    DiskFull,
    DiskStalled,
    /// This member should be a voter, but its data folder is not registered.
    NoVote,
}

impl HealthProblem {
    /// The name that `epiraft status` prints for the problem.
    pub fn name(self) -> &'static str {
        match self {
            Self::TwoIncarnations => "two histories",
            Self::Duplicate => "sees a twin",
            Self::DiskFull => "disk full",
            Self::DiskStalled => "disk stalled",
            Self::NoVote => "no vote",
        }
    }
}

/// The facts from which a member judges its own health. The setters also update the matching gauges.
pub struct Health {
    metrics: Arc<Metrics>,
    is_disk_full: AtomicBool,
    must_drop_kept_log: AtomicBool,
    kept_log_bytes: AtomicU64,
    /// The hashes of the records that this member cannot read, and that peers have reported as compacted away, the
    /// newest report first.
    compacted_values: Mutex<Vec<u64>>,
    waiting_restores: AtomicU64,
    has_vote: AtomicBool,
    is_learner: AtomicBool,
    /// When a peer was last refused for belonging to another cluster incarnation.
    other_incarnation: Mutex<Option<Instant>>,
    /// When a peer was last refused because another process runs under the same name.
    duplicate: Mutex<Option<Instant>>,
    /// When the log writer began its current work, or `None` while it is idle.
    writing: Mutex<Option<Instant>>,
    /// When the entries that the applier is working on were committed, or `None` while it is idle.
    applying: Mutex<Option<Instant>>,
}

impl Health {
    pub fn new(metrics: Arc<Metrics>) -> Self {
        let (is_disk_full, has_vote, is_learner, other_incarnation, duplicate, writing, applying) = Default::default();
        let (must_drop_kept_log, kept_log_bytes, compacted_values, waiting_restores) = Default::default();
        Self {
            metrics,
            is_disk_full,
            must_drop_kept_log,
            kept_log_bytes,
            compacted_values,
            waiting_restores,
            has_vote,
            is_learner,
            other_incarnation,
            duplicate,
            writing,
            applying,
        }
    }

    pub fn set_must_drop_kept_log(&self, must_drop: bool) {
        self.must_drop_kept_log.store(must_drop, Relaxed);
    }

    /// Whether the disk is too full to keep old log segments for peers.
    pub fn must_drop_kept_log(&self) -> bool {
        self.must_drop_kept_log.load(Relaxed)
    }

    pub fn set_kept_log_bytes(&self, bytes: u64) {
        self.kept_log_bytes.store(bytes, Relaxed);
        self.metrics.kept_log_bytes.set(bytes as i64);
    }

    pub fn kept_log_bytes(&self) -> u64 {
        self.kept_log_bytes.load(Relaxed)
    }

    pub fn add_compacted_values(&self, hashes: &[u64]) {
        let mut known = self.compacted_values.lock();
        known.splice(..0, hashes.iter().copied());
        known.truncate(COMPACTED_VALUES);
    }

    pub fn compacted_values(&self) -> Vec<u64> {
        self.compacted_values.lock().clone()
    }

    pub fn on_restore_queued(&self) {
        self.waiting_restores.fetch_add(1, Relaxed);
    }

    pub fn on_restore_taken(&self) {
        self.waiting_restores.fetch_sub(1, Relaxed);
    }

    /// Whether a peer's snapshot is installed in the data folder, and waits for the applier to take it up.
    pub fn is_restore_waiting(&self) -> bool {
        self.waiting_restores.load(Relaxed) > 0
    }

    /// Records whether the disk is full. Returns true if that has changed.
    pub fn set_disk_full(&self, is_full: bool) -> bool {
        self.metrics.disk_full.set(is_full.into());
        self.is_disk_full.swap(is_full, Relaxed) != is_full
    }

    /// Records whether this member can vote. Returns true if it has just gained its vote.
    pub fn set_vote(&self, has_vote: bool, is_learner: bool) -> bool {
        self.metrics.has_vote.set(has_vote.into());
        self.metrics.is_learner.set(is_learner.into());
        self.is_learner.store(is_learner, Relaxed);
        !self.has_vote.swap(has_vote, Relaxed) && has_vote
    }

    /// Records that a peer was refused. `reason` is the label of the refusal in the metrics.
    pub fn on_refusal(&self, reason: &str) {
        match reason {
            net::OTHER_INCARNATION => *self.other_incarnation.lock() = Some(Instant::now()),
            net::DUPLICATE_FOUND => *self.duplicate.lock() = Some(Instant::now()),
            _ => {}
        }
    }

    pub fn set_writing(&self, writing: bool) {
        *self.writing.lock() = writing.then(Instant::now);
    }

    pub fn set_applying(&self, committed: Option<Instant>) {
        *self.applying.lock() = committed;
    }

    pub fn is_applier_stalled(&self) -> bool {
        self.applying.lock().is_some_and(|committed| committed.elapsed() >= STALLED_APPLYING)
    }

    pub fn is_disk_stalled(&self, election_timeout: Duration) -> bool {
        self.writing.lock().is_some_and(|since| since.elapsed() >= election_timeout * STALLED_TIMEOUTS)
    }

    /// The most serious problem that this member has at present, if any.
    pub fn health_problem(&self, election_timeout: Duration) -> Option<HealthProblem> {
        let recent = |last: &Mutex<Option<Instant>>| last.lock().is_some_and(|last| last.elapsed() < REFUSAL_MEMORY);
        let found = [
            (HealthProblem::TwoIncarnations, recent(&self.other_incarnation)),
            (HealthProblem::Duplicate, recent(&self.duplicate)),
            (HealthProblem::DiskFull, self.is_disk_full.load(Relaxed)),
            (HealthProblem::DiskStalled, self.is_disk_stalled(election_timeout)),
            (HealthProblem::NoVote, !self.has_vote.load(Relaxed) && !self.is_learner.load(Relaxed)),
        ];
        found.into_iter().find_map(|(health_problem, holds)| holds.then_some(health_problem))
    }
}
