//! What the actors write and clients read.

use std::sync::Arc;

use apply::Backlog;
use crossbeam_utils::sync::{ShardedLock, ShardedLockReadGuard, ShardedLockWriteGuard};
use metrics::Metrics;
use parking_lot::{Mutex, RwLock};
use protocol::{Halt, Index, MemberId, Membership, Mode, Settings, Term, relay};
use tokio::sync::watch;

use super::directory::Directory;
use super::feed::Feed;
use super::health::Health;

#[derive(Clone, Copy, Debug)]
pub struct Status {
    pub cluster: u64,
    pub member: MemberId,
    pub term: Term,
    pub leader: Option<MemberId>,
    pub mode: Mode,
    pub commit: Index,
    pub applied: Index,
}

/// Why a member can no longer run as it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Removed,
    /// It has learnt its real id, which takes a new start.
    Renumbered,
    /// The member runs elsewhere too, at its address on record.
    Duplicate,
    Halted(Halt),
}

impl Ending {
    /// Whether clients must get no more answers, not even to the requests that are open.
    pub fn stops_serving(self) -> bool {
        matches!(self, Self::Duplicate | Self::Halted(_))
    }
}

pub struct Shared {
    /// Each core reads under a lock of its own. The applier takes them all, but only for work that is sure to be brief.
    store: ShardedLock<kv::Store>,
    pub backlog: Mutex<Backlog>,
    pub status: RwLock<Status>,
    pub membership: Mutex<Arc<Membership>>,
    /// Marked as changed when the membership changes, or the names by which certificates stand for members.
    pub member_names_changed: watch::Sender<()>,
    pub directory: Mutex<Directory>,
    pub feed: Feed,
    pub health: Health,
    pub metrics: Arc<Metrics>,
    pub topology: watch::Sender<relay::Topology>,
    /// As in `status`, for those that wait for a change.
    pub leader: watch::Sender<Option<MemberId>>,
    pub ending: watch::Sender<Option<Ending>>,
    /// As in the store.
    pub auth_revision: watch::Sender<u64>,
}

const UNPOISONED: &str = "a panic of the applier ends the process";

impl Shared {
    pub fn new(
        store: kv::Store,
        status: Status,
        membership: Arc<Membership>,
        settings: &Settings,
        metrics: Arc<Metrics>,
    ) -> Self {
        let (directory, feed, health, topology, leader, ending) = Default::default();
        Self {
            backlog: Backlog::new(settings, status.applied, &store).into(),
            auth_revision: watch::Sender::new(store.auth().revision()),
            store: store.into(),
            status: status.into(),
            membership: membership.into(),
            member_names_changed: watch::Sender::new(()),
            directory,
            feed,
            health,
            metrics,
            topology,
            leader,
            ending,
        }
    }

    pub fn store(&self) -> ShardedLockReadGuard<'_, kv::Store> {
        self.store.read().expect(UNPOISONED)
    }

    /// For the applier alone.
    pub fn store_mut(&self) -> ShardedLockWriteGuard<'_, kv::Store> {
        self.store.write().expect(UNPOISONED)
    }

    pub fn me(&self) -> MemberId {
        self.status.read().member
    }

    pub fn name(&self, member: MemberId) -> String {
        self.directory.lock().name(member)
    }

    pub fn end(&self, ending: Ending) {
        self.ending.send_modify(|first| _ = first.get_or_insert(ending));
    }
}
