//! The handle through which clients reach a running member.

pub mod level;
mod overview;

use std::ops::Deref;
use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use net::Network;
use protocol::replication::Successor;
use protocol::requests::RequestError;
use protocol::{
    Change, Entry, Level, MAX_COMMAND_BYTES, MemberId, Membership, Priority, Role, Settings, election, relay,
    replication,
};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, TryAcquireError, oneshot, watch};

use self::level::LevelTooLow;
use crate::shared::feed::Feed;
use crate::shared::health::Trouble;
use crate::shared::mailboxes::{Changed, Mailboxes, RequestsMail};
use crate::shared::reply::{Reply, Room};
use crate::shared::state::{Ending, Shared, Status};

/// How long a closing member gives the packets that close its links to leave.
const CLOSING_TIME: Duration = Duration::from_millis(20);
const POLL_INTERVAL: Duration = Duration::from_millis(2);

/// A command on leases that is committed, and may not be applied yet.
pub struct Committed {
    pub prediction: kv::Prediction,
    /// It fails if the leader has told the whole outcome of a renewal before this member's log had the entry.
    pub outcome: Pin<Box<dyn Future<Output = Result<kv::Outcome, RequestError>> + Send>>,
}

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

fn take(limit: &Arc<Semaphore>, count: usize) -> Result<OwnedSemaphorePermit, RequestError> {
    limit.clone().try_acquire_many_owned(count as u32).map_err(|error| match error {
        TryAcquireError::Closed => RequestError::Stopped,
        TryAcquireError::NoPermits => RequestError::TooManyRequests,
    })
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

    /// As [`apply::has_current_auth`] found at the start.
    pub fn began_with_current_auth(&self) -> bool {
        self.0.began_with_current_auth
    }

    /// With auth on, only a chore can do without an author.
    pub async fn write(&self, command: &kv::Command) -> Result<kv::Outcome, RequestError> {
        self.write_by(command, &kv::Principal::Anonymous).await
    }

    /// Returns once the command is committed and applied here.
    pub async fn write_by(
        &self,
        command: &kv::Command,
        principal: &kv::Principal,
    ) -> Result<kv::Outcome, RequestError> {
        let command = command.encode_by(principal);
        self.ask(self.room(command.len())?, |reply| RequestsMail::Write(command, reply)).await
    }

    /// Returns once a grant or a renewal is committed. A renewal is not refused when other requests have used up this
    /// member's limits, so the caller must bound how many it has under way.
    pub async fn commit(&self, command: &kv::Command, principal: &kv::Principal) -> Result<Committed, RequestError> {
        let command = command.encode_by(principal);
        // A grant is answered before it is applied, so it need not compete with the requests that wait for that.
        let is_renewal = kv::Command::is_renewal(&command) && !self.0.room.is_closed();
        let room = [if is_renewal { None } else { Some(take(&self.0.room, Entry::OVERHEAD)?) }, None];
        let (committed, predicted) = oneshot::channel();
        let outcome = self.ask(room, move |reply| RequestsMail::Lease { command, committed, reply });
        Ok(match predicted.await {
            Ok(prediction) => Committed { prediction, outcome: Box::pin(outcome) },
            Err(_) => {
                let outcome = std::future::ready(Ok(outcome.await?));
                Committed { prediction: kv::Prediction::Unknown, outcome: Box::pin(outcome) }
            }
        })
    }

    /// Returns once the local store holds every write acknowledged, by any member, before the call.
    pub async fn read_barrier(&self) -> Result<(), RequestError> {
        self.ask(self.room(0)?, |reply| RequestsMail::Read { needs_state: true, reply }).await
    }

    /// Returns once this member's log holds all of those. It does not wait for them to be applied.
    pub async fn confirm_quorum(&self) -> Result<(), RequestError> {
        self.ask(Room::default(), |reply| RequestsMail::Read { needs_state: false, reply }).await
    }

    /// Returns once the change, or its refusal, is committed.
    pub async fn change(&self, change: Change) -> Result<Changed, RequestError> {
        self.ask(self.room(0)?, |reply| RequestsMail::Change(change, reply)).await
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

    /// For links made from now on. Those whose peers they no longer admit are ended.
    pub fn set_credentials(&self, credentials: &net::Credentials) {
        self.0.network.set_credentials(credentials);
        self.0.shared.member_names_changed.send_replace(());
    }

    /// Resolves once a certificate, in DER, is that of a member that the cluster no longer has.
    pub async fn until_former_member(&self, certificate: &[u8]) {
        let mut changes = self.0.shared.member_names_changed.subscribe();
        let is_former = |members: Arc<Membership>| {
            self.0.network.is_former_member(certificate, members.members().iter().map(|member| member.name.as_str()))
        };
        while !is_former(self.members()) {
            changes.changed().await.expect("this handle keeps the sender alive");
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
        self.0.shared.health.trouble(&self.0.shared.metrics, self.0.election_timeout)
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

    /// Resolves when the member must stop.
    pub async fn ended(&self) -> Ending {
        let mut endings = self.0.shared.ending.subscribe();
        let ending = endings.wait_for(Option::is_some).await.ok().and_then(|ending| *ending);
        ending.expect("this handle keeps the sender alive")
    }

    fn room(&self, bytes: usize) -> Result<Room, RequestError> {
        if bytes > MAX_COMMAND_BYTES {
            return Err(RequestError::TooLarge);
        }
        Ok([Some(take(&self.0.room, bytes.max(Entry::OVERHEAD))?), Some(take(&self.0.places, 1)?)])
    }

    /// Posts the request at once.
    fn ask<T: Send + 'static, Mail: FnOnce(Reply<T>) -> RequestsMail>(
        &self,
        room: Room,
        mail: Mail,
    ) -> impl Future<Output = Result<T, RequestError>> + Send + use<T, Mail> {
        let (open, (reply, answer)) = (self.0.open.clone(), Reply::new(room));
        self.0.mailboxes.requests.post(mail(reply));
        async move {
            let _open = open;
            answer.await
        }
    }

    /// The guard holds up the applier, and a thread must not take a second. For a long scan, clone the store, which
    /// costs O(1).
    pub fn store(&self) -> impl Deref<Target = kv::Store> + '_ {
        self.0.shared.store()
    }

    /// It is marked as changed after the store's users and roles have changed.
    pub fn auth_changes(&self) -> watch::Receiver<u64> {
        self.0.shared.auth_revision.subscribe()
    }

    pub fn token_clock(&self) -> &Arc<net::TokenClock> {
        self.0.network.token_clock()
    }

    /// Makes one attempt to learn the time on the token clock, unless it is known. A follower asks its leader.
    /// A leader has heard its quorum's readings in the handshakes, so it begins a new era.
    pub async fn find_token_clock(&self) {
        let clock = self.token_clock();
        if clock.is_known() {
            return;
        }
        let Status { leader: Some(leader), term, .. } = self.status() else { return };
        if leader != self.0.shared.me() {
            self.0.network.compare_clocks(leader).await;
        } else if self.read_barrier().await.is_ok()
            && self.status().term == term
            && clock.begin_epoch_unless_known(term.0)
            && self.require_level(Level::SIXTH).is_ok()
            && self.store().auth().is_enabled()
        {
            tracing::warn!(
                "all tokens have ended, and clients must log in again: no member of the quorum knows the token clock, \
                 as after a reboot of all their machines, or if the file `token-clock` is lost or damaged"
            );
        }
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
        self.0.mailboxes.election.post(election::Input::HandOver(Successor::Member(successor)));
        // One timeout for the successor to catch up, and one for its election.
        self.wait_until(leads).await;
        self.wait_until(leads).await;
        leads()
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

    /// Tells those that serve clients to send them elsewhere. Requests are still taken.
    pub fn begin_stop(&self) {
        self.0.stopping.send_replace(true);
        self.0.mailboxes.replication.post(replication::Input::Stopping);
    }

    pub fn is_stopping(&self) -> bool {
        *self.0.stopping.borrow()
    }

    pub async fn until_stopping(&self) {
        self.0.stopping.subscribe().wait_for(|&stopping| stopping).await.expect("this handle keeps the sender alive");
    }

    /// Hands over if this member leads, and lets open requests finish. Resolves when the process may exit.
    pub async fn shut_down(&self) {
        let me = self.status().member;
        let members = self.members();
        let has_successor = members.others(me).any(|id| members.priority(id) != Priority::NEVER);
        self.0.mailboxes.election.post(election::Input::Retire);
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
