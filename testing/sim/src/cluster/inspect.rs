//! Methods with which tests and error messages look inside the members.

use protocol::replication::Replication;
use protocol::{Effect, Index, MemberId, Membership, relay};

use crate::Cluster;
use crate::trace::describe_votes;

impl Cluster {
    /// Describes each machine's role, term and log on a line of its own, for error messages.
    pub fn describe(&self) -> String {
        let line = |member| match self.process(member) {
            None => format!("n{member}: down\n"),
            Some(process) => {
                let vote = if self.has_vote(member) { "" } else { " (no vote)" };
                let (election, log) = (&process.machines.election, process.machines.replication.log());
                format!(
                    "n{member}: {:?} term={} last={} applied={}{vote}\n",
                    election.role(),
                    election.term(),
                    log.last(),
                    process.applied
                )
            }
        };
        self.hosts().into_iter().filter(|&host| self.host_ref(host).file.is_some()).map(line).collect()
    }

    fn replication(&self, member: MemberId) -> &Replication {
        &self.process(member).expect("a running member").machines.replication
    }

    /// The last index that the member has trimmed from its log.
    pub fn log_base(&self, member: MemberId) -> Index {
        self.replication(member).log().base().index
    }

    pub fn newest_members(&self, member: MemberId) -> &Membership {
        self.replication(member).members().0
    }

    pub fn committed_membership(&self, member: MemberId) -> &Membership {
        self.replication(member).members().1
    }

    pub fn ask_topology(&mut self, member: MemberId) {
        self.post(member, Effect::Relay(relay::Input::ReportTopology));
    }

    pub fn is_saving(&self, member: MemberId) -> bool {
        self.process(member).is_some_and(|process| process.saving.is_some())
    }

    pub fn describe_votes(&self, member: MemberId) -> Option<String> {
        self.process(member).map(|process| describe_votes(process.machines.commit.votes()))
    }
}
