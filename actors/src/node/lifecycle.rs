//! Transferring the leadership, and stopping the member.

use std::sync::Arc;
use std::time::{Duration, Instant};

use protocol::election::{self, Successor};
use protocol::{MemberId, Priority, StopReason, replication};

use super::Node;

/// How long a closing member gives the packets that close its links to leave.
const CLOSING_TIME: Duration = Duration::from_millis(20);
const POLL_INTERVAL: Duration = Duration::from_millis(2);

impl Node {
    /// Asks this member, if it leads, to hand over. Returns whether `successor` came to lead in time.
    pub async fn hand_over(&self, successor: MemberId) -> bool {
        let leads = || self.status().leader == Some(successor);
        self.0.mailboxes.election.post(election::Input::HandOver(Successor::Member(successor)));
        // One timeout for the successor to catch up, and one for its election.
        self.wait_until(leads).await;
        self.wait_until(leads).await;
        leads()
    }

    /// Resolves when the member must stop.
    pub async fn until_stop_reason(&self) -> StopReason {
        let mut reasons = self.0.shared.stop_reason.subscribe();
        let reason = reasons.wait_for(Option::is_some).await.ok().and_then(|reason| *reason);
        reason.expect("this handle keeps the sender alive")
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
