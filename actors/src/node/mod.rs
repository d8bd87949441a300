//! [`Node`], the handle through which the API server and the daemon reach a running member. This file has the methods
//! that read the member's state. The submodules add requests, credentials and stopping.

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
use crate::host::effect_runner::EffectRunner;
use crate::shared::feed::Feed;
use crate::shared::health::HealthProblem;
use crate::shared::mailboxes::Mailboxes;
use crate::shared::room::Room;
use crate::shared::state::{Shared, Status};

/// A handle on a running member. It is cheap to clone, and can be used from any thread or runtime.
#[derive(Clone)]
pub struct Node(Arc<Inner>);

struct Inner {
    shared: Arc<Shared>,
    mailboxes: Arc<Mailboxes>,
    network: Network,
    /// Limits the bytes of the requests that wait to be committed or applied. It is closed when the member shuts down.
    byte_limit: Arc<Semaphore>,
    /// Limits the number of requests that wait to be committed or applied.
    request_limit: Arc<Semaphore>,
    /// Each request holds a clone until it is answered, so the reference count shows whether any request is open.
    open: Arc<()>,
    stopping: watch::Sender<bool>,
    election_timeout: Duration,
    began_in_cluster: bool,
    began_with_current_auth: bool,
}

impl Node {
    pub(crate) fn new(
        effect_runner: &EffectRunner,
        settings: &Settings,
        began_in_cluster: bool,
        began_with_current_auth: bool,
    ) -> Self {
        let limits = [settings.max_pending_bytes, settings.max_pending_requests];
        let [byte_limit, request_limit] =
            limits.map(|limit| Arc::new(Semaphore::new(limit.min(Semaphore::MAX_PERMITS))));
        Self(Arc::new(Inner {
            shared: effect_runner.shared.clone(),
            mailboxes: effect_runner.mailboxes.clone(),
            network: effect_runner.links.network.clone(),
            byte_limit,
            request_limit,
            open: Arc::default(),
            stopping: watch::Sender::new(false),
            election_timeout: settings.election_timeout,
            began_in_cluster,
            began_with_current_auth,
        }))
    }

    /// Whether the data folder showed, when this member started, that the cluster had been founded. A membership in the
    /// log is enough for that, even if it is not known to be committed.
    pub fn began_in_cluster(&self) -> bool {
        self.0.began_in_cluster
    }

    /// The relay tree and the broken links, as this member currently knows them.
    pub async fn topology(&self) -> relay::Topology {
        let mut answers = self.0.shared.topology.subscribe();
        self.0.mailboxes.relay.post(relay::Input::ReportTopology);
        answers.changed().await.expect("this handle keeps the sender alive");
        answers.borrow().clone()
    }

    /// Resolves when every actor on the consensus thread has answered a ping. It never resolves if one of them is stuck
    /// or has stopped.
    pub async fn ping(&self) {
        if self.0.mailboxes.ping().await.is_err() {
            std::future::pending().await
        }
    }

    /// The cluster as this member sees it, for `epiraft status` and the status page. No quorum is needed.
    pub fn overview(&self) -> impl Future<Output = metrics::Overview> + Send + use<> {
        let node = self.clone();
        async move {
            let topology = node.topology().await;
            overview::gather(node.status(), &node.members(), &topology, &node.0.shared.directory.lock())
        }
    }

    /// The most serious problem that this member knows it has. The lack of a leader is not counted here.
    pub fn health_problem(&self) -> Option<HealthProblem> {
        self.0.shared.health.health_problem(self.0.election_timeout)
    }

    pub fn is_disk_stalled(&self) -> bool {
        self.0.shared.health.is_disk_stalled(self.0.election_timeout)
    }

    pub fn is_applier_stalled(&self) -> bool {
        self.0.shared.health.is_applier_stalled()
    }

    /// Fails unless the cluster has reached the feature level `needed`. Check this before writing or sending anything
    /// that an older release would not understand.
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

    /// Locks the store for reading. The applier waits while the guard is held, and a thread that takes a second guard
    /// can deadlock. For a long scan, clone the store, which costs O(1).
    pub fn store(&self) -> impl Deref<Target = kv::Store> + '_ {
        self.0.shared.store()
    }

    /// The notifications of changes to the store, which drive the watches.
    pub fn feed(&self) -> &Feed {
        &self.0.shared.feed
    }

    pub fn room(&self) -> &Room {
        &self.0.shared.room
    }

    /// The bytes of the entries that are committed and not yet applied.
    pub fn backlog_bytes(&self) -> usize {
        self.0.shared.backlog.lock().bytes()
    }

    pub fn election_timeout(&self) -> Duration {
        self.0.election_timeout
    }

    pub fn status(&self) -> Status {
        *self.0.shared.status.read()
    }

    /// Whether this member is a learner, or a new member that is still catching up before it becomes a voter.
    pub fn is_learner(&self) -> bool {
        self.members().member(self.status().member).is_some_and(|own| own.role != Role::Voter)
    }

    /// The newest membership known to be committed.
    pub fn members(&self) -> Arc<Membership> {
        self.0.shared.membership.lock().clone()
    }
}
