//! What is wrong with a member that is running, as far as it can tell by itself.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use metrics::Metrics;
use parking_lot::Mutex;

/// A refused peer dials again about every second, so after this long without a refusal it has gone.
const REFUSAL_MEMORY: Duration = Duration::from_secs(10);
const STALLED_TIMEOUTS: u32 = 2;
/// By then a client that waited for the entry has been told that its request timed out.
const STALLED_APPLYING: Duration = Duration::from_secs(30);

/// In falling order of gravity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    TwoIncarnations,
    Duplicate,
    DiskFull,
    DiskStalled,
    /// It should vote, and its data folder is not on record.
    NoVote,
}

impl Trouble {
    /// As `epiraft status` shows it.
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

/// The facts from which a member judges its own health. The gauges of those facts are set from here.
pub struct Health {
    metrics: Arc<Metrics>,
    is_disk_full: AtomicBool,
    has_vote: AtomicBool,
    is_learner: AtomicBool,
    /// When a peer was last refused for each.
    other_incarnation: Mutex<Option<Instant>>,
    twin: Mutex<Option<Instant>>,
    /// When the log's writer began the work that it is at.
    writing: Mutex<Option<Instant>>,
    /// When the entries that the applier is at were committed.
    applying: Mutex<Option<Instant>>,
}

impl Health {
    pub fn new(metrics: Arc<Metrics>) -> Self {
        let (is_disk_full, has_vote, is_learner, other_incarnation, twin, writing, applying) = Default::default();
        Self { metrics, is_disk_full, has_vote, is_learner, other_incarnation, twin, writing, applying }
    }

    /// Returns whether the fact has changed.
    pub fn set_disk_full(&self, is_full: bool) -> bool {
        self.metrics.disk_full.set(is_full.into());
        self.is_disk_full.swap(is_full, Relaxed) != is_full
    }

    /// Returns whether this member has just gained its vote.
    pub fn set_vote(&self, has_vote: bool, is_learner: bool) -> bool {
        self.metrics.has_vote.set(has_vote.into());
        self.metrics.is_learner.set(is_learner.into());
        self.is_learner.store(is_learner, Relaxed);
        !self.has_vote.swap(has_vote, Relaxed) && has_vote
    }

    pub fn on_refusal(&self, reason: &str) {
        match reason {
            net::OTHER_INCARNATION => *self.other_incarnation.lock() = Some(Instant::now()),
            net::DUPLICATE_FOUND => *self.twin.lock() = Some(Instant::now()),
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

    pub fn trouble(&self, election_timeout: Duration) -> Option<Trouble> {
        let recent = |last: &Mutex<Option<Instant>>| last.lock().is_some_and(|last| last.elapsed() < REFUSAL_MEMORY);
        let found = [
            (Trouble::TwoIncarnations, recent(&self.other_incarnation)),
            (Trouble::Duplicate, recent(&self.twin)),
            (Trouble::DiskFull, self.is_disk_full.load(Relaxed)),
            (Trouble::DiskStalled, self.is_disk_stalled(election_timeout)),
            (Trouble::NoVote, !self.has_vote.load(Relaxed) && !self.is_learner.load(Relaxed)),
        ];
        found.into_iter().find_map(|(trouble, holds)| holds.then_some(trouble))
    }
}
