//! The handle through which the API server and the daemon reach a running member. This file has what they can read.

mod credentials;
pub mod level;
mod lifecycle;
mod overview;
pub mod requests;

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use net::Network;
use protocol::{Level, MemberId, Membership, Role, Settings, relay};
use tokio::sync::{Semaphore, watch};

use self::level::LevelTooLow;
use crate::shared::feed::Feed;
use crate::shared::health::Trouble;
use crate::shared::mailboxes::Mailboxes;
use crate::shared::state::{Shared, Status};

/// Cheap to clone, and usable from any thread or runtime.
#[derive(Clone)]
pub struct Node(Arc<Inner>);

struct Inner {
    shared: Arc<Shared>,
    mailboxes: Arc<Mailboxes>,
    network: Network,
    /// The bytes, and the number, of requests that may wait to be committed or applied.
    room: Arc<Semaphore>,
    places: Arc<Semaphore>,
    /// Held by each request until it is answered.
    open: Arc<()>,
    stopping: watch::Sender<bool>,
    election_timeout: Duration,
    began_in_cluster: bool,
    began_with_current_auth: bool,
}

impl Node {
    pub(crate) fn new(
        shared: Arc<Shared>,
        mailboxes: Arc<Mailboxes>,
        network: Network,
        settings: &Settings,
        began_in_cluster: bool,
        began_with_current_auth: bool,
    ) -> Self {
        let limits = [settings.max_pending_bytes, settings.max_pending_requests];
        let [room, places] = limits.map(|limit| Arc::new(Semaphore::new(limit.min(Semaphore::MAX_PERMITS))));
        Self(Arc::new(Inner {
            shared,
            mailboxes,
            network,
            room,
            places,
            open: Arc::default(),
            stopping: watch::Sender::new(false),
            election_timeout: settings.election_timeout,
            began_in_cluster,
            began_with_current_auth,
        }))
    }

    /// Whether the data folder held a founding at the start, even one that was not known to be committed.
    pub fn began_in_cluster(&self) -> bool {
        self.0.began_in_cluster
    }

    /// The tree and the broken links, as this member knows them now.
    pub async fn topology(&self) -> relay::Topology {
        let mut answers = self.0.shared.topology.subscribe();
        self.0.mailboxes.relay.post(relay::Input::ReportTopology);
        answers.changed().await.expect("this handle keeps the sender alive");
        answers.borrow().clone()
    }

    /// Resolves when every actor has answered, and never if one is stuck or gone.
    pub async fn ping(&self) {
        if self.0.mailboxes.ping().await.is_err() {
            std::future::pending().await
        }
    }

    /// The cluster as this member sees it. It needs no quorum.
    pub fn overview(&self) -> impl Future<Output = metrics::Overview> + Send + use<> {
        let node = self.clone();
        async move {
            let topology = node.topology().await;
            overview::gather(node.status(), &node.members(), &topology, &node.0.shared.directory.lock())
        }
    }

    /// The gravest thing that this member knows to be wrong with it, but for the lack of a leader.
    pub fn trouble(&self) -> Option<Trouble> {
        self.0.shared.health.trouble(self.0.election_timeout)
    }

    pub fn is_disk_stalled(&self) -> bool {
        self.0.shared.health.is_disk_stalled(self.0.election_timeout)
    }

    pub fn is_applier_stalled(&self) -> bool {
        self.0.shared.health.is_applier_stalled()
    }

    /// A call that writes or sends anything new asks this first.
    pub fn require_level(&self, needed: Level) -> Result<(), LevelTooLow> {
        level::require(needed, self.status().member, &self.members(), &self.0.shared.directory.lock())
    }

    /// Resolves when the leader, as this member knows it, meets the condition.
    pub async fn until_leader(&self, condition: impl Fn(Option<MemberId>) -> bool) {
        let mut leaders = self.0.shared.leader.subscribe();
        leaders.wait_for(|&leader| condition(leader)).await.expect("this handle keeps the sender alive");
    }

    /// Resolves when this member leads.
    pub async fn until_leading(&self) {
        let me = self.status().member;
        self.until_leader(|leader| leader == Some(me)).await;
    }

    /// The guard holds up the applier, and a thread must not take a second. For a long scan, clone the store, which
    /// costs O(1).
    pub fn store(&self) -> impl Deref<Target = kv::Store> + '_ {
        self.0.shared.store()
    }

    pub fn feed(&self) -> &Feed {
        &self.0.shared.feed
    }

    pub fn election_timeout(&self) -> Duration {
        self.0.election_timeout
    }

    pub fn status(&self) -> Status {
        *self.0.shared.status.read()
    }

    /// Whether this member is listed without a vote: as a learner, or as a newcomer that is catching up.
    pub fn is_learner(&self) -> bool {
        self.members().member(self.status().member).is_some_and(|own| own.role != Role::Voter)
    }

    /// The newest membership known to be committed.
    pub fn members(&self) -> Arc<Membership> {
        self.0.shared.membership.lock().clone()
    }
}
