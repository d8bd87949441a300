//! Election owns the term, the vote, the role and the election timer. It decides on pre-votes and votes, and when to step
//! down or hand over. Its rules are in [`protocol::election`]; this is what it tells the operator.

use protocol::election::{Election, RoleName};
use protocol::{Event, MemberId};

use crate::host::shell::Hosted;
use crate::host::warnings::Warnings;
use crate::shared::state::Shared;

impl Hosted for Election {
    fn report(event: Event, shared: &Shared, warnings: &mut Warnings) -> Option<Event> {
        match event {
            Event::Role(role) => publish_role(role, shared),
            Event::Campaign => shared.metrics.elections.inc(),
            Event::LeaderSuspected(leader) => {
                shared.metrics.leader_suspicions.inc();
                tracing::info!(
                    "the leader {} does not answer; it is replaced if a majority agrees",
                    shared.name(leader)
                );
            }
            Event::AwaitsFounders(members) => warnings.warn(awaiting(&members, shared)),
            Event::AwaitsFounding(founder) => {
                let seed = shared.membership.lock().clone();
                let unlinked: Vec<_> =
                    seed.others(shared.me()).filter(|&id| !shared.directory.lock().is_linked(id)).collect();
                warnings.warn(awaiting(
                    if unlinked.is_empty() { std::slice::from_ref(&founder) } else { &unlinked },
                    shared,
                ));
            }
            Event::MajorityLost(members) => warnings.warn(format!(
                "no leader can be elected: the data folders of {} are lost, and the rest are no majority. Stop this \
                 member, save a backup from its folder, and found a new cluster with `epiraft snapshot restore`",
                shared.directory.lock().names(&members)
            )),
            other => return Some(other),
        }
        None
    }
}

pub fn publish_role(role: RoleName, Shared { metrics, .. }: &Shared) {
    metrics.member_lag.reset();
    metrics.is_leader.set((role == RoleName::Leader).into());
    for (name, label) in [
        (RoleName::Follower, "follower"),
        (RoleName::PreCandidate, "pre_candidate"),
        (RoleName::Candidate, "candidate"),
        (RoleName::Leader, "leader"),
    ] {
        metrics.role.with_label_values(&[label]).set((role == name).into());
    }
}

fn awaiting(founders: &[MemberId], shared: &Shared) -> String {
    let names = shared.directory.lock().names(founders);
    format!(
        "there is no cluster yet, and founding one needs every member in [[peers]]: waiting for {names}. \
         One that is running says in its own log why it holds back"
    )
}
