//! Bugs to plant, to show that the checker finds them. They live in the wiring, so the machines hold no trace of them.

use protocol::{Effect, Effects, Machine, Machines, Term, Time, commit, election, replication};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Bug {
    /// Election reads the log position, but Replication goes on serving the old term until the new one is durable.
    NoFence,
    /// Entries are reported as synced when they are given to the writer.
    AckBeforeSync,
    /// The commit votes of one term are carried into the next.
    KeptBitmap,
}

/// Handles a message as the bug would have it, or gives it back if the bug has no bearing on it.
pub fn intercept(bug: Bug, machines: &mut Machines, now: Time, mail: Effect, out: &mut Effects) -> Option<Effect> {
    match (bug, mail) {
        (Bug::NoFence, Effect::Replication(replication::Input::Fence { term, purpose })) => {
            let mut answer = Effects::default();
            machines.replication.handle(now, replication::Input::Fence { term: Term(0), purpose }, &mut answer);
            for mut effect in answer.drain() {
                if let Effect::Election(election::Input::Fenced { term: fenced, .. }) = &mut effect {
                    *fenced = term;
                }
                out.push(effect);
            }
        }
        (Bug::KeptBitmap, Effect::Commit(commit::Input::Era(era))) => {
            let kept = machines.commit.votes().clone();
            machines.commit.handle(now, commit::Input::Era(era), out);
            machines.commit.handle(now, commit::Input::Votes(era.term, kept), out);
        }
        (_, mail) => return Some(mail),
    }
    None
}
