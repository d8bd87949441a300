//! Checks what must hold even when members have lost more data than Raft can survive. The members' logs may then fork,
//! but entries of two forks must never mix, and two forks must never both be served unnoticed.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use protocol::handshake::AddressKind;
use protocol::{Body, Index, MemberId, RequestId, Session};

use crate::Cluster;
use crate::checker::{Checked, client_request, require};
use crate::tasks::Step;

const CONVERGENCE_TIME: Duration = Duration::from_secs(15);

/// An index, and the hash of the state there.
type State = (Index, u64);

/// Records how every state was reached, so that the states of two forks can be told apart.
#[derive(Default)]
pub struct Forks {
    /// The state to which each client's command was applied.
    commands: HashMap<(Session, RequestId, protocol::Term), State>,
    /// For each state, the hashes of the states from which any member has reached it by applying one entry.
    parents: HashMap<State, Vec<u64>>,
}

impl Forks {
    /// Records an applied entry, and checks that no member has applied the same entry to a different state.
    pub fn on_step(&mut self, member: MemberId, step: &Step) -> Checked {
        let parents = self.parents.entry((step.index, step.after)).or_default();
        if !parents.contains(&step.before) {
            parents.push(step.before);
        }
        if let (Body::Command(..), Some((session, request_id))) = (&step.entry.body, client_request(&step.entry)) {
            let state = (step.index, step.before);
            let first = *self.commands.entry((session, request_id, step.entry.term)).or_insert(state);
            let spliced = first.0 == state.0 && first != state;
            require!(!spliced, "member {member} splices entry {} onto the state of another fork", step.index);
        }
        Ok(())
    }

    /// Whether the entries that members have applied lead from the state `earlier` to the state `later`.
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
    /// Checks that no fork is served unnoticed. If two members serve reads and one lists the other as a peer, they must
    /// be on the same fork, or one of them must have reported the other incarnation. Heal the network before calling
    /// this.
    pub fn expect_no_unnoticed_fork(&mut self) -> Checked {
        self.run_for(CONVERGENCE_TIME)?;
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
                require!(
                    same || noticed,
                    "members {one} and {other} serve two histories (forks of the log), and neither has noticed:\n{}",
                    self.describe()
                );
            }
        }
        Ok(())
    }
}
