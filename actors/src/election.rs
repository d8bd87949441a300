//! The Election actor owns the term, the vote, the role and the election timer. Its rules are in
//! [`protocol::election`], and [`Input`] describes each message.
//!
//! | from | it receives |
//! |---|---|
//! | peers | pre-votes, votes, pings, the replies to them, `PingRequest`, `StaleTerm`, `TimeoutNow` |
//! | Replication | `Fenced`, `LeaderHeard`, `Membership`, `StepDown` |
//! | Commit | `QuorumHeard` |
//! | Replication, Relay, Commit | `HigherTerm` |
//! | the log writer | `Saved` |
//! | the network | `PeerMayBeDead` |
//! | [`Node`](crate::Node) | `HandOver`, `Retire` |
//!
//! | to | it sends |
//! |---|---|
//! | peers, through Relay | pre-votes, votes, pings, the replies to them, `PingRequest` |
//! | Replication, Relay, Commit, Requests | `Leadership`, once the term is durable |
//! | Replication | `Fence`, `Founders`, `HandOver`, `Quorum`, `OfferLog` |
//! | Relay | `PingIndirectly` |
//! | Replication, Relay, Commit | the message of a `HigherTerm`, handed back once the new term is durable |
//! | the log writer | the term and the vote |

use actix::{Actor, Context, Handler, Running};
use protocol::election::{Election, Event, Input, RoleName};
use protocol::{Machine, MemberId};

use crate::host::actor::{Host, MachineActor};
use crate::shared::mailboxes::Mail;
use crate::shared::state::Shared;

pub struct ElectionActor {
    pub machine: Election,
    pub host: Host<Event>,
}

impl Actor for ElectionActor {
    type Context = Context<Self>;

    fn stopping(&mut self, _: &mut Context<Self>) -> Running {
        Self::end_process()
    }
}

impl Handler<Mail<Input>> for ElectionActor {
    type Result = ();

    fn handle(&mut self, mail: Mail<Input>, context: &mut Context<Self>) {
        if let Mail::Input(input) = mail {
            self.step(context, |actor, now, out| actor.machine.handle(now, input, out));
        }
    }
}

impl MachineActor for ElectionActor {
    type Event = Event;
    type Machine = Election;

    fn parts(&mut self) -> (&mut Election, &mut Host<Event>) {
        (&mut self.machine, &mut self.host)
    }

    fn on_event(&mut self, event: Event) {
        let shared = &self.host.shared;
        match event {
            Event::Role(role) => publish_role(role, shared),
            Event::Campaign => shared.metrics.elections.inc(),
            Event::LeaderSuspected(leader) => {
                shared.metrics.leader_suspicions.inc();
                tracing::info!(
                    "the leader {} is not answering this member; a new leader will be elected if a majority cannot \
                     reach it either. No action is needed unless this happens often",
                    shared.name(leader)
                );
            }
            Event::AwaitsFounders(members) => self.host.warnings.warn(founding_warning(&members, shared)),
            Event::AwaitsFounding(founder) => {
                let seed = shared.membership.lock().clone();
                let unlinked: Vec<_> =
                    seed.others(shared.me()).filter(|&id| !shared.directory.lock().is_linked(id)).collect();
                let awaited = if unlinked.is_empty() { vec![founder] } else { unlinked };
                self.host.warnings.warn(founding_warning(&awaited, shared));
            }
            Event::AwaitsCluster => self.host.warnings.warn(
                "this member knows of no cluster, and will not found one, because its config file says `joining = \
                 true` or it has served before. Check that the cluster is running and can reach this member. If this \
                 is the first start of a new cluster, remove `joining = true` from every config file, and restart the \
                 members",
            ),
            Event::AwaitsVoters(members) => self.host.warnings.warn(format!(
                "no leader can be elected among the members that this member reaches, because these voters cannot be \
                 reached or have not granted their pre-votes: {}. Start them if they are down, and otherwise check \
                 their logs and the network. Do not empty any data folder",
                shared.directory.lock().names(&members)
            )),
            Event::MajorityLost(members) => self.host.warnings.warn(format!(
                "no leader can be elected: {} have lost their data folders or have none registered, and the remaining \
                 voters are not a majority. If those folders were only moved or are not mounted, put them back. \
                 Otherwise stop this member, save a backup from its data folder, and found a new cluster from that \
                 backup with `epiraft snapshot restore`",
                shared.directory.lock().names(&members)
            )),
        }
    }
}

/// Sets the gauges of this member's role. It also clears the gauges of the members' lag, which only a leader sets.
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

/// The warning that the cluster cannot be founded until the members in `founders` take part.
fn founding_warning(founders: &[MemberId], shared: &Shared) -> String {
    let names = shared.directory.lock().names(founders);
    format!(
        "the cluster is not founded yet, because founding needs every member in [[peers]]: waiting for {names}. Start \
         those members. If one is already running, its own log says why it does not take part"
    )
}
