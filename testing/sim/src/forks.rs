//! What must hold even when more has been forgotten than Raft can survive: histories may fork, but they never mix, and
//! two are never served unnoticed.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use protocol::handshake::AddressKind;
use protocol::{Body, Index, MemberId, RequestId, Session};

use crate::Cluster;
use crate::applier::Step;
use crate::checker::{Checked, client_request, require};

const SETTLING_TIME: Duration = Duration::from_secs(15);

/// An index, and the hash of the state there.
type State = (Index, u64);

#[derive(Default)]
pub struct Forks {
    /// The state to which each client's command was applied.
    commands: HashMap<(Session, RequestId, protocol::Term), State>,
    /// The hashes from which any member has reached each state.
    parents: HashMap<State, Vec<u64>>,
}

impl Forks {
    pub fn on_step(&mut self, member: MemberId, step: &Step) -> Checked {
        let parents = self.parents.entry((step.index, step.after)).or_default();
        if !parents.contains(&step.before) {
            parents.push(step.before);
        }
        if let (Body::Command(..), Some((session, request_id))) = (&step.entry.body, client_request(&step.entry)) {
            let state = (step.index, step.before);
            let first = *self.commands.entry((session, request_id, step.entry.term)).or_insert(state);
            let spliced = first.0 == state.0 && first != state;
            require!(!spliced, "member {member} splices entry {} onto what another history committed", step.index);
        }
        Ok(())
    }

    /// Whether some member has come by the one state to the other.
    pub fn leads_to(&self, earlier: State, later: State) -> bool {
        let mut hashes = vec![later.1];
        for index in (earlier.0.0 + 1..=later.0.0).rev().map(Index) {
            hashes = hashes.iter().filter_map(|&hash| self.parents.get(&(index, hash))).flatten().copied().collect();
            hashes.sort_unstable();
            hashes.dedup();
        }
        hashes.contains(&earlier.1)
    }
}

impl Cluster {
    /// Call it on a healed network. Any two members that serve a read, and of which one lists the other, must be on
    /// one history, or have raised the alarm.
    pub fn expect_no_unnoticed_fork(&mut self) -> Checked {
        self.run_for(SETTLING_TIME)?;
        let reads: BTreeMap<_, _> = self.hosts().into_iter().map(|host| (host, self.read(host))).collect();
        self.run_for(self.setup.settings.election_timeout)?;
        let serving = reads.into_iter().filter(|(_, read)| self.is_done(*read));
        let serving: Vec<_> = serving.filter_map(|(host, _)| Some((host, self.process(host)?))).collect();
        for &(one, own) in &serving {
            for &(other, theirs) in
                serving.iter().filter(|(other, _)| self.address_kind(one, *other) != AddressKind::Unknown)
            {
                let mut states = [own, theirs].map(|process| (process.applied, process.store.hash()));
                states.sort_unstable();
                let same =
                    own.claims.incarnation == theirs.claims.incarnation && self.forks.leads_to(states[0], states[1]);
                let noticed = own.met_other_incarnation || theirs.met_other_incarnation;
                require!(same || noticed, "members {one} and {other} serve two histories:\n{}", self.describe());
            }
        }
        Ok(())
    }
}
