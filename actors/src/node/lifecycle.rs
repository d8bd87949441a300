//! Handing over the leadership, and stopping the member.

use std::sync::Arc;
use std::time::{Duration, Instant};

use protocol::election::{self, Successor};
use protocol::{MemberId, Priority, StopReason, replication};

use super::Node;

/// How long a stopping member waits after closing its links, so that the closing packets are sent before it exits.
const CLOSING_TIME: Duration = Duration::from_millis(20);
const POLL_INTERVAL: Duration = Duration::from_millis(2);

impl Node {
    /// Hands over the leadership to `successor`, if this member is the leader. Returns whether `successor` became the
    /// leader within two election timeouts.
    pub async fn hand_over(&self, successor: MemberId) -> bool {
        let leads = || self.status().leader == Some(successor);
        self.0.mailboxes.election.post(election::Input::HandOver(Successor::Member(successor)));
        // Allow one election timeout for the successor to catch up, and another for its election.
        self.wait_until(leads).await;
        self.wait_until(leads).await;
        leads()
    }

    /// Resolves, with the reason, when an actor has decided that this member must stop.
    pub async fn until_stop_reason(&self) -> StopReason {
        let mut reasons = self.0.shared.stop_reason.subscribe();
        let reason = reasons.wait_for(Option::is_some).await.ok().and_then(|reason| *reason);
        reason.expect("this handle keeps the sender alive")
    }

    /// Marks this member as stopping, so that the API server sends clients to other members. Requests are still
    /// accepted.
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

    /// Hands over the leadership if this member has it, lets open requests finish, and closes the links. Resolves when
    /// the process may exit.
    pub async fn shut_down(&self) {
        let me = self.status().member;
        let members = self.members();
        let has_successor = members.others(me).any(|id| members.priority(id) != Priority::NEVER);
        self.0.mailboxes.election.post(election::Input::Retire);
        if has_successor && self.status().leader == Some(me) {
            // Stay until the successor leads. The election may need this member's vote, and the writes of this member's
            // clients have to be forwarded to the new leader.
            self.wait_until(|| self.status().leader.is_some_and(|leader| leader != me)).await;
            // When the links close, every peer updates its map of links and its routes. Pause first, so that those
            // updates do not delay the writes that queued up during the hand-over.
            tokio::time::sleep(self.0.election_timeout / 5).await;
        }
        self.0.byte_limit.close();
        self.wait_until(|| Arc::strong_count(&self.0.open) == 1).await;
        self.0.network.close();
        tokio::time::sleep(CLOSING_TIME).await;
    }

    /// Waits until the condition holds, but for no more than an election timeout. By then the other members would have
    /// elected a leader even if this member had crashed.
    async fn wait_until(&self, condition: impl Fn() -> bool) {
        let deadline = Instant::now() + self.0.election_timeout;
        while !condition() && Instant::now() < deadline {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
}
