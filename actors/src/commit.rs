//! The Commit actor tracks how much of the log each member holds. From that it decides the commit index, and when a
//! linearizable read may be served. Its rules are in [`protocol::commit`], and [`Input`] describes each message.
//!
//! | from | it receives |
//! |---|---|
//! | peers | progress reports, partial counts, commit notices, read requests and their replies |
//! | Election | `Leadership` |
//! | Replication | `Membership`, `OwnProgress`, `Progress`, `RestartReport`, `LeaderCommit`, `Votes`, `Carried`, `CompleteAndSend` |
//! | Relay | `TreePosition`, `Votes`, `CompleteAndSend` |
//!
//! | to | it sends |
//! |---|---|
//! | peers, through Relay | progress reports, partial counts, commit notices, replies to reads, and the messages of `CompleteAndSend` |
//! | Election | `QuorumHeard`, `HigherTerm` |
//! | Replication | `Committed`, `Barrier`, `Probe`, `LogRegressed` |
//! | Relay | `RoundWanted`, `QuorumReached`, `ProgressVector`, `Delays`, `SendToHead` |
//! | Requests | `ReadAt` |

use actix::{Actor, Context, Handler, Running};
use protocol::Machine;
use protocol::commit::{Commit, Event, Input};

use crate::host::actor::{Host, MachineActor};
use crate::shared::mailboxes::Mail;

pub struct CommitActor {
    pub machine: Commit,
    pub host: Host<Event>,
}

impl Actor for CommitActor {
    type Context = Context<Self>;

    fn stopping(&mut self, _: &mut Context<Self>) -> Running {
        Self::end_process()
    }
}

impl Handler<Mail<Input>> for CommitActor {
    type Result = ();

    fn handle(&mut self, mail: Mail<Input>, context: &mut Context<Self>) {
        if let Mail::Input(input) = mail {
            self.step(context, |actor, now, out| actor.machine.handle(now, input, out));
        }
    }
}

impl MachineActor for CommitActor {
    type Event = Event;
    type Machine = Commit;

    fn parts(&mut self) -> (&mut Commit, &mut Host<Event>) {
        (&mut self.machine, &mut self.host)
    }

    fn on_event(&mut self, event: Event) {
        let shared = &self.host.shared;
        match event {
            Event::Lag(lags) => {
                for (member, lag) in lags {
                    shared.metrics.member_lag.with_label_values(&[shared.name(member)]).set(lag as i64);
                }
            }
            Event::LogRegressed { member, acknowledged, holds } => {
                shared.metrics.log_regressions.inc();
                tracing::warn!(
                    "{} acknowledged log entry {acknowledged} earlier, but now reports that it holds the leader's log \
                     only up to entry {holds}. Either its data folder was rolled back, or its disk loses synced \
                     writes: find out which. It is being sent the missing entries. Until it has them it does not \
                     vote, provided that the other members are a majority without it",
                    shared.name(member)
                );
            }
        }
    }
}
