//! What is wrong with a member that is running, as far as it can tell by itself.

use std::time::{Duration, Instant};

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

#[derive(Default)]
pub struct Health {
    /// When a peer was last refused for each.
    other_incarnation: Mutex<Option<Instant>>,
    twin: Mutex<Option<Instant>>,
    /// When the log's writer began the work that it is at.
    writing: Mutex<Option<Instant>>,
    /// When the entries that the applier is at were committed.
    applying: Mutex<Option<Instant>>,
}

impl Health {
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

    pub fn trouble(&self, metrics: &metrics::Metrics, election_timeout: Duration) -> Option<Trouble> {
        let recent = |last: &Mutex<Option<Instant>>| last.lock().is_some_and(|last| last.elapsed() < REFUSAL_MEMORY);
        let found = [
            (Trouble::TwoIncarnations, recent(&self.other_incarnation)),
            (Trouble::Duplicate, recent(&self.twin)),
            (Trouble::DiskFull, metrics.disk_full.get() == 1),
            (Trouble::DiskStalled, self.is_disk_stalled(election_timeout)),
            (Trouble::NoVote, metrics.has_vote.get() == 0 && metrics.is_learner.get() == 0),
        ];
        found.into_iter().find_map(|(trouble, holds)| holds.then_some(trouble))
    }
}
