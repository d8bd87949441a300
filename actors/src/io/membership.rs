//! Acts on a change of membership outside the machines: updates the links and the metrics, and stops this member if it
//! has been removed.

use std::sync::Arc;

use net::Network;
use protocol::{Claims, Level, LocalMember, Member, Membership, Role};

use crate::shared::state::Shared;

/// The members that this member keeps links to, which are those in the newest or in the committed membership.
///
/// `seed` is the `[[peers]]` list of the config file, and adds no members. Where `seed` gives a member another address
/// than the membership does, that address is dialled as a fallback.
pub fn peers(newest: &Membership, committed: &Membership, seed: &Membership) -> Vec<net::Peer> {
    let leaving = committed.members().iter().filter(|member| newest.named(&member.name).is_none());
    let peer = |member: &Member| net::Peer {
        id: member.id,
        name: member.name.clone(),
        address: member.address.clone(),
        configured: seed.named(&member.name).map(|row| row.address.clone()).filter(|listed| *listed != member.address),
        folder: member.folder,
    };
    newest.members().iter().chain(leaving).map(peer).collect()
}

/// Encodes the committed membership for the handshake, which sends it to a peer that has an older one. Before the
/// cluster is founded only the names are encoded, because the rest of the peer list may differ between config files.
pub fn encode(committed: &Membership, claims: Claims) -> net::Membership {
    let names: Vec<&str> = committed.members().iter().map(|member| member.name.as_str()).collect();
    let content = if committed.is_founded() { rmp_serde::to_vec(committed) } else { rmp_serde::to_vec(&names) };
    net::Membership { version: committed.index().0, content: content.expect("writing to memory").into(), claims }
}

/// Describes how the config file's peer list differs from the membership in the log. Returns `None` if they agree.
pub fn disagreement(file: &Membership, log: &Membership) -> Option<String> {
    let mut differences = Vec::new();
    for listed in file.members() {
        match log.named(&listed.name) {
            None => differences.push(format!("{} is not a member", listed.name)),
            Some(member) if member.address != listed.address => {
                differences.push(format!("{} is at {}", member.name, member.address))
            }
            Some(member) if (&member.zone, member.priority) != (&listed.zone, listed.priority) => {
                differences.push(format!("{} has another zone or priority", member.name));
            }
            Some(_) => {}
        }
    }
    let unlisted = log.members().iter().filter(|member| file.named(&member.name).is_none());
    differences.extend(unlisted.map(|member| format!("{} is a member too", member.name)));
    (!differences.is_empty()).then(|| differences.join("; "))
}

/// Passes each new membership on to the network, the metrics and the shared state. The Requests actor owns it.
pub struct MembershipHooks {
    pub own: LocalMember,
    /// The peer list of the config file.
    pub seed: Arc<Membership>,
    /// What the network currently tells peers about this member in a handshake.
    pub claims: Claims,
    /// The feature level that was last logged and exported.
    pub level: Option<Level>,
    pub network: Network,
    pub shared: Arc<Shared>,
}

impl MembershipHooks {
    /// Publishes a new membership. `newest` is the last one in the log, and may not be committed yet.
    pub fn on_members(&mut self, newest: &Membership, committed: Arc<Membership>) {
        let peers = peers(newest, &committed, &self.seed);
        let earlier = std::mem::replace(&mut self.claims, Claims::new(&self.own, newest, &committed));
        self.network.set_membership(encode(&committed, self.claims));
        self.network.set_peers(peers.clone());
        if self.claims.requires_relink(&earlier, newest) {
            self.network.relink();
        }
        self.publish_level(&committed);
        self.shared.directory.lock().set_peers(peers, &self.shared.metrics);
        let me = self.shared.me();
        let has_vote = committed.is_voter(me) && committed.is_registered(me, self.own.folder);
        let is_learner = committed.member(me).is_some_and(|own| own.role == Role::Learner);
        if self.shared.health.set_vote(has_vote, is_learner) {
            tracing::info!("this member has its vote: it is a voter, and its data folder is registered");
        }
        self.shared.metrics.members.set(committed.members().len() as i64);
        self.shared.metrics.member_lag.reset();
        self.shared.room.update(&committed);
        *self.shared.membership.lock() = committed;
        self.shared.member_names_changed.send_replace(());
    }

    fn publish_level(&mut self, committed: &Membership) {
        let (level, incarnation) = (committed.level(), committed.incarnation());
        if self.level.replace(level) != Some(level) {
            self.shared.metrics.feature_level.set(level.0.into());
            if let Some(incarnation) = incarnation {
                self.shared.metrics.incarnation.with_label_values(&[incarnation.to_string()]).set(1);
                tracing::info!(
                    "the cluster is at feature level {level}; its incarnation id, which is random and the same on all \
                     its members, is {incarnation}"
                );
            }
            if level > self.own.offered {
                tracing::warn!(
                    "`max_feature_level` has no effect: the cluster is already at the higher feature level {level}, \
                     and the level never falls. Raise or remove the setting"
                );
            }
        }
    }

    /// Stops this member if the membership that has just been saved to disk removes it or gives it another id.
    pub fn on_saved(&self, membership: &Membership) {
        if let Some(reason) = self.own.stop_reason(self.shared.me(), membership) {
            self.shared.stop(reason);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_list_that_disagrees_is_described() {
        let list = |rows: &[(&str, &str)]| {
            Membership::founding(rows.iter().map(|(name, address)| Member::new(name, address)).collect()).unwrap()
        };
        let log = list(&[("a", "1"), ("b", "2"), ("c", "3")]);
        assert_eq!(disagreement(&log, &log), None);
        let file = list(&[("a", "1"), ("b", "9"), ("d", "4")]);
        assert_eq!(disagreement(&file, &log).unwrap(), "b is at 2; d is not a member; c is a member too");
    }
}
