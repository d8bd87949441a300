//! What authentication needs from a member: its certificates, and the clock by which tokens expire.

use std::sync::Arc;

use protocol::{Level, Membership};
use tokio::sync::watch;

use super::Node;
use crate::shared::state::Status;

impl Node {
    /// What [`apply::has_current_auth`] returned when this member started: whether the users and roles that it
    /// recovered from its data folder can be relied on before it has caught up.
    pub fn began_with_current_auth(&self) -> bool {
        self.0.began_with_current_auth
    }

    /// Replaces the certificates that new links use. An existing link is closed if the new credentials do not admit its
    /// peer.
    pub fn set_credentials(&self, credentials: &net::Credentials) {
        self.0.network.set_credentials(credentials);
        self.0.shared.member_names_changed.send_replace(());
    }

    /// Resolves once `certificate`, which is in DER, belongs to a member that has been removed from the cluster.
    pub async fn until_former_member(&self, certificate: &[u8]) {
        let mut changes = self.0.shared.member_names_changed.subscribe();
        let is_former = |members: Arc<Membership>| {
            self.0.network.is_former_member(certificate, members.members().iter().map(|member| member.name.as_str()))
        };
        while !is_former(self.members()) {
            changes.changed().await.expect("this handle keeps the sender alive");
        }
    }

    /// A receiver of the auth revision, which wakes after the store's users or roles have changed.
    pub fn auth_changes(&self) -> watch::Receiver<u64> {
        self.0.shared.auth_revision.subscribe()
    }

    pub fn token_clock(&self) -> &Arc<net::TokenClock> {
        self.0.network.token_clock()
    }

    /// Makes one attempt to learn the time on the token clock, by which auth tokens expire, unless this member knows it
    /// already.
    ///
    /// A follower asks its leader. A leader has already received the readings of a majority in the handshakes. If the
    /// leader still does not know the time then no member of that majority does. The leader then starts the clock anew,
    /// in a new epoch, which makes all tokens invalid.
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
                "every auth token is now invalid, so clients must log in again. Nothing else \
                 needs doing. The token clock, which times their expiry, was lost because a majority of the members \
                 have rebooted or have a missing or damaged `token-clock` file"
            );
        }
    }
}
