//! Carries out effects: into mailboxes, onto links, to the writer, into metrics.

use std::cell::RefCell;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use actix::Addr;
use metrics::Metrics;
use protocol::audit::Audit;
use protocol::commit::Commit;
use protocol::election::{Election, RoleName};
use protocol::relay::Relay;
use protocol::replication::Replication;
use protocol::{Effect, Event, MemberId, Time, Write};

use crate::applier::{self, Applier};
use crate::host::shell::{Mail, Ping, Shell};
use crate::io::links::Links;
use crate::io::snapshots::Workers;
use crate::node::{Ending, Shared};

/// How often a warning is repeated while its cause lasts.
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Mailboxes {
    pub election: Addr<Shell<Election>>,
    pub replication: Addr<Shell<Replication>>,
    pub relay: Addr<Shell<Relay>>,
    pub commit: Addr<Shell<Commit>>,
    pub applier: Addr<Shell<Applier>>,
    pub audit: Addr<Shell<Audit>>,
}

impl Mailboxes {
    /// Every field is named, so that a new actor cannot be left out.
    pub async fn ping(&self) -> Result<(), actix::MailboxError> {
        let Self { election, replication, relay, commit, applier, audit } = self;
        election.send(Ping).await?;
        replication.send(Ping).await?;
        relay.send(Ping).await?;
        commit.send(Ping).await?;
        applier.send(Ping).await?;
        audit.send(Ping).await
    }

    /// Posts an effect that is addressed to an actor.
    pub fn post(&self, effect: Effect) {
        match effect {
            Effect::Election(input) => self.election.do_send(Mail(input)),
            Effect::Replication(input) => self.replication.do_send(Mail(input)),
            Effect::Relay(input) => self.relay.do_send(Mail(input)),
            Effect::Commit(input) => self.commit.do_send(Mail(input)),
            Effect::Audit(input) => self.audit.do_send(Mail(input)),
            other => self.applier.do_send(Mail(applier::Input::Effect(other))),
        }
    }
}

pub struct Wiring {
    pub started: Instant,
    pub mailboxes: Mailboxes,
    pub links: Links,
    pub writer: mpsc::Sender<Write>,
    pub workers: Workers,
    pub shared: Arc<Shared>,
    pub metrics: Arc<Metrics>,
    /// The last of the warnings that come again at every attempt, and when it was logged.
    pub warned: RefCell<Option<(String, Instant)>>,
}

impl Wiring {
    pub fn now(&self) -> Time {
        Time(self.started.elapsed())
    }

    pub fn carry_out(&self, effect: Effect) {
        match effect {
            Effect::Transmit { to, message } => self.links.transmit(&to, &message),
            Effect::Write(write) => {
                if self.writer.send(write).is_err() {
                    crate::fatal(format_args!("the log's writer has ended"));
                }
            }
            Effect::Snapshot(task) => self.workers.perform(task),
            Effect::Event(event) => self.record(event),
            other => self.mailboxes.post(other),
        }
    }

    fn warn(&self, warning: String) {
        let mut warned = self.warned.borrow_mut();
        if warned.as_ref().is_none_or(|(last, when)| *last != warning || when.elapsed() >= WARNING_INTERVAL) {
            tracing::warn!("{warning}");
            *warned = Some((warning, Instant::now()));
        }
    }

    fn warn_of_founders(&self, awaited: &[MemberId]) {
        let names = self.shared.directory.lock().names(awaited);
        self.warn(format!(
            "there is no cluster yet, and founding one needs every member in [[peers]]: waiting for {names}. \
             One that is running says in its own log why it holds back"
        ));
    }

    pub fn record(&self, event: Event) {
        let metrics = &self.metrics;
        match event {
            Event::Role(role) => {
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
            Event::Campaign => metrics.elections.inc(),
            Event::Round => metrics.rounds.inc(),
            Event::Repeat => metrics.repeats.inc(),
            Event::NotListed => self.warn("a peer does not list this member; add it with `epiraft member add`".into()),
            Event::OtherHistory => {
                metrics.peer_refusals.with_label_values(&[net::OTHER_HISTORY]).inc();
                self.shared.health.on_refusal(net::OTHER_HISTORY);
                self.warn(
                    "what a peer holds is of another history, and is ignored: the cluster has been founded twice, or a \
                     disk has been put back. Save a backup of each side before you empty any data folder"
                        .into(),
                );
            }
            Event::AwaitsFounders(members) => self.warn_of_founders(&members),
            Event::AwaitsFounding(founder) => {
                let (seed, me) = (self.shared.membership.lock().clone(), self.shared.status.lock().member);
                let unlinked: Vec<_> =
                    seed.others(me).filter(|&id| !self.shared.directory.lock().is_linked(id)).collect();
                self.warn_of_founders(if unlinked.is_empty() { std::slice::from_ref(&founder) } else { &unlinked });
            }
            Event::MajorityLost(members) => self.warn(format!(
                "no leader can be elected: the data folders of {} are lost, and the rest are no majority. Stop this \
                 member, save a backup from its folder, and found a new cluster with `epiraft snapshot restore`",
                self.shared.directory.lock().names(&members)
            )),
            Event::Lapsed { member, acknowledged, holds } => {
                metrics.lapses.inc();
                tracing::warn!(
                    "{} acknowledged entry {acknowledged}, and now holds only {holds}: its data folder was put back, \
                     or its disk loses synced writes. It is being repaired, and has no vote meanwhile if the others \
                     are a majority without it",
                    self.shared.name(member)
                );
            }
            Event::Disagreed(peer, index) => {
                metrics.state_disagreements.inc();
                tracing::error!("the state of {} differs from this member's at entry {index}", self.shared.name(peer));
            }
            Event::Halt(halt) => self.shared.end(Ending::Halted(halt)),
            Event::Topology(topology) => drop(self.shared.topology.send_replace(topology)),
            Event::Relayed => metrics.messages_relayed.inc(),
            Event::TreeChanged => metrics.tree_changes.inc(),
            Event::Lag(lags) => {
                for (member, lag) in lags {
                    metrics.member_lag.with_label_values(&[self.shared.name(member)]).set(lag as i64);
                }
            }
            Event::Repair => metrics.repairs.inc(),
            Event::Committed { entries, latency } => {
                (0..entries).for_each(|_| metrics.commit_latency.observe(latency.as_secs_f64()));
            }
        }
    }
}
