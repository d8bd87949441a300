//! The handle through which clients reach a running member.

pub mod level;
mod overview;

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use metrics::Metrics;
use net::Network;
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use protocol::Change;
use protocol::relay;
use protocol::replication::Successor;
use protocol::requests::RequestError;
use protocol::{
    Effect, Entry, Halt, Index, Level, MAX_COMMAND_BYTES, MemberId, Membership, Mode, Priority, Settings, Term,
    election,
};
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, TryAcquireError, oneshot, watch};

use crate::applier::{Changed, Input, Reply};
use crate::host::shell::Mail;
use crate::host::wiring::Mailboxes;
use crate::io::links::Directory;
use crate::node::level::LevelTooLow;
use crate::shared::feed::Feed;
use crate::shared::health::{Health, Trouble};

/// How long a closing member lets its farewell to its peers take.
const CLOSING_TIME: Duration = Duration::from_millis(20);
const POLL_INTERVAL: Duration = Duration::from_millis(2);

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
    Twin,
    Halted(Halt),
}

impl Ending {
    /// Whether clients must get no more answers, not even to the requests that are open.
    pub fn stops_serving(self) -> bool {
        matches!(self, Self::Twin | Self::Halted(_))
    }
}

/// What the actors write and clients read.
pub(crate) struct Shared {
    pub store: RwLock<kv::Store>,
    pub status: Mutex<Status>,
    pub membership: Mutex<Arc<Membership>>,
    pub directory: Mutex<Directory>,
    pub feed: Feed,
    pub health: Health,
    pub topology: watch::Sender<relay::Topology>,
    /// As in `status`, for those that wait for a change.
    pub leader: watch::Sender<Option<MemberId>>,
    /// The runtime on which most requests wait.
    pub clients: OnceLock<Handle>,
    ending: watch::Sender<Option<Ending>>,
}

impl Shared {
    pub fn new(store: kv::Store, status: Status, membership: Arc<Membership>) -> Self {
        let (directory, feed, health, topology, leader, clients, ending) = Default::default();
        Self {
            store: store.into(),
            status: status.into(),
            membership: membership.into(),
            directory,
            feed,
            health,
            topology,
            leader,
            clients,
            ending,
        }
    }

    pub fn name(&self, member: MemberId) -> String {
        self.directory.lock().name(member)
    }

    pub fn end(&self, ending: Ending) {
        self.ending.send_modify(|first| _ = first.get_or_insert(ending));
    }
}

/// Cheap to clone, and usable from any thread or runtime.
#[derive(Clone)]
pub struct Node(Arc<Inner>);

struct Inner {
    shared: Arc<Shared>,
    mailboxes: Mailboxes,
    network: Network,
    metrics: Arc<Metrics>,
    /// The bytes of requests that may wait in the applier's mailbox.
    room: Arc<Semaphore>,
    /// Held by each request until it is answered.
    open: Arc<()>,
    election_timeout: Duration,
    began_in_cluster: bool,
}

impl Node {
    pub(crate) fn new(
        shared: Arc<Shared>,
        mailboxes: Mailboxes,
        network: Network,
        metrics: Arc<Metrics>,
        settings: &Settings,
        began_in_cluster: bool,
    ) -> Self {
        let room = Arc::new(Semaphore::new(settings.max_pending_bytes.min(Semaphore::MAX_PERMITS)));
        Self(Arc::new(Inner {
            shared,
            mailboxes,
            network,
            metrics,
            room,
            open: Arc::default(),
            election_timeout: settings.election_timeout,
            began_in_cluster,
        }))
    }

    /// Whether the data folder held a founding at the start, even one that was not known to be committed.
    pub fn began_in_cluster(&self) -> bool {
        self.0.began_in_cluster
    }

    /// Names the runtime on which most requests will wait, which makes answering them cheaper. It must outlive the
    /// member.
    pub fn answer_on(&self, runtime: Handle) {
        self.0.shared.clients.get_or_init(|| runtime);
    }

    /// Returns once the command is committed and applied here.
    pub async fn write(&self, command: &kv::Command) -> Result<kv::Outcome, RequestError> {
        let command = command.encode();
        self.ask(command.len(), |reply, room| Input::Write(command, reply, room)).await
    }

    /// Returns once the local store holds every write acknowledged, by any member, before the call.
    pub async fn read_barrier(&self) -> Result<(), RequestError> {
        self.ask(0, Input::Read).await
    }

    /// Returns once the change, or its refusal, is committed.
    pub async fn change(&self, change: Change) -> Result<Changed, RequestError> {
        self.ask(0, |reply, room| Input::Change(change, reply, room)).await
    }

    /// The tree and the broken links, as this member knows them now.
    pub async fn topology(&self) -> relay::Topology {
        let mut answers = self.0.shared.topology.subscribe();
        self.0.mailboxes.post(Effect::Relay(relay::Input::ReportTopology));
        answers.changed().await.expect("this handle keeps the sender alive");
        answers.borrow().clone()
    }

    /// Resolves when every actor has answered, and never if one is stuck or gone.
    pub async fn ping(&self) {
        if self.0.mailboxes.ping().await.is_err() {
            std::future::pending().await
        }
    }

    /// For links made from now on.
    pub fn set_credentials(&self, credentials: &net::Credentials) {
        self.0.network.set_credentials(credentials);
    }

    /// Whether a certificate, in DER, is that of a member that the cluster no longer has.
    pub fn is_former_member(&self, certificate: &[u8]) -> bool {
        net::is_former_member(certificate, self.members().members().iter().map(|member| member.name.as_str()))
    }

    /// The cluster as this member sees it. It needs no quorum.
    pub fn overview(&self) -> impl Future<Output = metrics::Overview> + Send + use<> {
        let node = self.clone();
        async move {
            let topology = node.topology().await;
            crate::node::overview::gather(node.status(), &node.members(), &topology, &node.0.shared.directory.lock())
        }
    }

    /// The gravest thing that this member knows to be wrong with it, but for the lack of a leader.
    pub fn trouble(&self) -> Option<Trouble> {
        self.0.shared.health.trouble(&self.0.metrics, self.0.election_timeout)
    }

    pub fn is_disk_stalled(&self) -> bool {
        self.0.shared.health.is_disk_stalled(self.0.election_timeout)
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

    /// Resolves when the member must stop.
    pub async fn ended(&self) -> Ending {
        let mut endings = self.0.shared.ending.subscribe();
        let ending = endings.wait_for(Option::is_some).await.ok().and_then(|ending| *ending);
        ending.expect("this handle keeps the sender alive")
    }

    async fn ask<T>(
        &self,
        bytes: usize,
        input: impl FnOnce(Reply<T>, OwnedSemaphorePermit) -> Input,
    ) -> Result<T, RequestError> {
        if bytes > MAX_COMMAND_BYTES {
            return Err(RequestError::TooLarge);
        }
        let room =
            self.0.room.clone().try_acquire_many_owned(bytes.max(Entry::OVERHEAD) as u32).map_err(
                |error| match error {
                    TryAcquireError::Closed => RequestError::Stopped,
                    TryAcquireError::NoPermits => RequestError::TooManyRequests,
                },
            )?;
        let _open = self.0.open.clone();
        let (reply, answer) = oneshot::channel();
        self.0.mailboxes.applier.do_send(Mail(input(reply, room)));
        answer.await.unwrap_or(Err(RequestError::Stopped))
    }

    /// The guard holds up the applier. For a long scan, clone the store, which costs O(1).
    pub fn store(&self) -> RwLockReadGuard<'_, kv::Store> {
        self.0.shared.store.read()
    }

    pub fn feed(&self) -> &Feed {
        &self.0.shared.feed
    }

    pub fn election_timeout(&self) -> Duration {
        self.0.election_timeout
    }

    /// Asks this member, if it leads, to hand over. Returns whether `successor` came to lead in time.
    pub async fn hand_over(&self, successor: MemberId) -> bool {
        let leads = || self.status().leader == Some(successor);
        self.0.mailboxes.post(Effect::Election(election::Input::HandOver(Successor::Member(successor))));
        // One timeout for the successor to catch up, and one for its election.
        self.wait_until(leads).await;
        self.wait_until(leads).await;
        leads()
    }

    pub fn status(&self) -> Status {
        *self.0.shared.status.lock()
    }

    /// The newest membership known to be committed.
    pub fn members(&self) -> Arc<Membership> {
        self.0.shared.membership.lock().clone()
    }

    /// Hands over if this member leads, and lets open requests finish. Resolves when the process may exit.
    pub async fn shut_down(&self) {
        let me = self.status().member;
        let members = self.members();
        let has_successor = members.others(me).any(|id| members.priority(id) != Priority::NEVER);
        self.0.mailboxes.post(Effect::Election(election::Input::Retire));
        if has_successor && self.status().leader == Some(me) {
            // Its vote may be needed, and its clients' writes go to the successor.
            self.wait_until(|| self.status().leader.is_some_and(|leader| leader != me)).await;
            // Every member will take note of the closed links, which would hold up the writes that have waited.
            tokio::time::sleep(self.0.election_timeout / 5).await;
        }
        self.0.room.close();
        self.wait_until(|| Arc::strong_count(&self.0.open) == 1).await;
        self.0.network.close();
        tokio::time::sleep(CLOSING_TIME).await;
    }

    /// Gives up after an election timeout, by when the others would have got on without this member.
    async fn wait_until(&self, condition: impl Fn() -> bool) {
        let deadline = Instant::now() + self.0.election_timeout;
        while !condition() && Instant::now() < deadline {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
}
