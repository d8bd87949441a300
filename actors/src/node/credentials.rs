//! What authentication needs from a member: its certificates, and the clock by which tokens expire.

use std::sync::Arc;

use protocol::{Level, Membership};
use tokio::sync::watch;

use super::Node;
use crate::shared::state::Status;

impl Node {
    /// As [`apply::has_current_auth`] found at the start.
    pub fn began_with_current_auth(&self) -> bool {
        self.0.began_with_current_auth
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
            && self.require_level(Level::RELEASE_0_6).is_ok()
            && self.store().auth().is_enabled()
        {
            tracing::warn!(
                "all tokens have ended, and clients must log in again: no member of the quorum knows the token clock, \
                 as after a reboot of all their machines, or if the file `token-clock` is lost or damaged"
            );
        }
    }
}
