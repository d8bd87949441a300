//! The state that the actors write, and that the API server reads through [`Node`](crate::Node).

use std::sync::Arc;

use apply::Backlog;
use crossbeam_utils::sync::{ShardedLock, ShardedLockReadGuard, ShardedLockWriteGuard};
use metrics::Metrics;
use parking_lot::{Mutex, RwLock};
use protocol::{Index, Leadership, MemberId, Membership, Mode, Settings, StopReason, Term, relay};
use tokio::sync::watch;

use super::directory::Directory;
use super::feed::Feed;
use super::health::Health;
use super::room::Room;

/// This member's ids, its view of the leadership, and how far it has committed and applied the log.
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

/// The state that a member's actors, its I/O threads and its [`Node`](crate::Node) have in common.
pub struct Shared {
    /// The key-value store. The lock is sharded, so that readers on different cores do not contend. The applier locks
    /// all the shards, but only for work that is sure to be brief.
    store: ShardedLock<kv::Store>,
    /// Accounts for the entries that are committed but not yet applied.
    pub backlog: Mutex<Backlog>,
    pub status: RwLock<Status>,
    /// The newest membership that is known to be committed.
    pub membership: Mutex<Arc<Membership>>,
    /// Wakes its receivers when the membership changes, or when new credentials may change which certificate names
    /// belong to members.
    pub member_names_changed: watch::Sender<()>,
    pub directory: Mutex<Directory>,
    pub feed: Feed,
    pub health: Health,
    pub room: Room,
    pub metrics: Arc<Metrics>,
    /// Relay's last reply to `ReportTopology`.
    pub topology: watch::Sender<relay::Topology>,
    /// The same leader as in `status`, for tasks that wait for it to change.
    pub leader: watch::Sender<Option<MemberId>>,
    pub stop_reason: watch::Sender<Option<StopReason>>,
    /// The store's auth revision, for tasks that wait for it to change.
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
        let (directory, feed, topology, leader, stop_reason) = Default::default();
        Self {
            backlog: Backlog::new(settings, status.applied, &store).into(),
            auth_revision: watch::Sender::new(store.auth().revision()),
            store: store.into(),
            status: status.into(),
            membership: membership.into(),
            member_names_changed: watch::Sender::new(()),
            directory,
            feed,
            health: Health::new(metrics.clone()),
            room: Room::default(),
            metrics,
            topology,
            leader,
            stop_reason,
        }
    }

    pub fn store(&self) -> ShardedLockReadGuard<'_, kv::Store> {
        self.store.read().expect(UNPOISONED)
    }

    /// Locks the store for writing. Only the applier may call this.
    pub fn store_mut(&self) -> ShardedLockWriteGuard<'_, kv::Store> {
        self.store.write().expect(UNPOISONED)
    }

    pub fn me(&self) -> MemberId {
        self.status.read().member
    }

    pub fn name(&self, member: MemberId) -> String {
        self.directory.lock().name(member)
    }

    /// Shows a new term or leader in the status, the metrics and the log.
    pub fn publish_leadership(&self, Leadership { term, leader, mode }: Leadership) {
        let (mut status, metrics) = (self.status.write(), &self.metrics);
        (status.term, status.leader, status.mode) = (term, leader, mode);
        drop(status);
        self.leader.send_replace(leader);
        metrics.term.set(term.0 as i64);
        metrics.has_leader.set(leader.is_some().into());
        match leader {
            Some(leader) => {
                metrics.leader_changes.inc();
                tracing::info!("{} leads term {term} in replication mode {mode}", self.name(leader));
            }
            None => tracing::info!(
                "this member knows of no leader in term {term}. That is normal during an election; if it lasts, check \
                 that a majority of the voters are running and can reach each other"
            ),
        }
    }

    /// Tells the daemon that this member must stop. Only the first reason is kept.
    pub fn stop(&self, reason: StopReason) {
        self.stop_reason.send_modify(|first| _ = first.get_or_insert(reason));
    }
}
