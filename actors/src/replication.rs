//! The Replication actor owns the log, and the membership in it. It appends, matches, truncates and repairs entries,
//! and decides when to take and fetch snapshots. Its rules are in [`protocol::replication`], and [`Input`] describes
//! each message.
//!
//! | from | it receives |
//! |---|---|
//! | peers | forwarded commands, direct AppendEntries, pulls, requests for snapshots and values, the replies to them, registrations |
//! | Election | `Leadership`, `Fence`, `Founders`, `HandOver`, `Quorum`, `OfferLog` |
//! | Relay | `Round`, `StartRound`, `Sources`, and the peers' digests |
//! | Commit | `Committed`, `Barrier`, `Probe`, `LogRegressed` |
//! | Requests, the applier | `Backlog`, `LeaseClock`, `Renewed`, and `Snapshot` with the size of the store |
//! | the log writer, the snapshot threads | `Synced`, `Snapshot`, `LogRead`, `Capacity` |
//! | the network | `SlowArrival`, `PeerMembership` |
//! | [`Node`](crate::Node) | `Stopping` |
//! | itself | `Flush` |
//!
//! | to | it sends |
//! |---|---|
//! | peers, through Relay | direct AppendEntries, pulls, snapshot requests, registrations, commit notices, `TimeoutNow`, and replies |
//! | every other actor | `Membership` |
//! | Election | `Fenced`, `LeaderHeard`, `StepDown`, `HigherTerm` |
//! | Relay | `RoundWanted`, `CommandsWaiting`, `RoundFilled`, `FindSources` |
//! | Commit | `OwnProgress`, `Progress`, `RestartReport`, `LeaderCommit`, `Votes`, `Carried`, `CompleteAndSend` |
//! | Requests | the committed entries, and when to save or restore a snapshot |
//! | the log writer, the snapshot threads | entries, memberships, snapshot chunks, and reads for peers |

use actix::{Actor, Context, Handler, Running};
use metrics::IntGauge;
use protocol::Machine;
use protocol::replication::{Event, Input, Replication};

use crate::host::actor::{Host, MachineActor};
use crate::shared::mailboxes::Mail;

pub struct ReplicationActor {
    pub machine: Replication,
    pub host: Host<Event>,
    /// The gauge of the memory that the log holds.
    pub log_bytes: IntGauge,
}

impl Actor for ReplicationActor {
    type Context = Context<Self>;

    fn stopping(&mut self, _: &mut Context<Self>) -> Running {
        Self::end_process()
    }
}

impl Handler<Mail<Input>> for ReplicationActor {
    type Result = ();

    fn handle(&mut self, mail: Mail<Input>, context: &mut Context<Self>) {
        if let Mail::Input(input) = mail {
            self.step(context, |actor, now, out| actor.machine.handle(now, input, out));
            self.log_bytes.set(self.machine.log().bytes() as i64);
        }
    }
}

impl MachineActor for ReplicationActor {
    type Event = Event;
    type Machine = Replication;

    fn parts(&mut self) -> (&mut Replication, &mut Host<Event>) {
        (&mut self.machine, &mut self.host)
    }

    fn on_event(&mut self, event: Event) {
        let shared = &self.host.shared;
        match event {
            Event::Repair => shared.metrics.repairs.inc(),
            Event::Committed { entries, latency } => {
                (0..entries).for_each(|_| shared.metrics.commit_latency.observe(latency.as_secs_f64()));
            }
            Event::NotListed => self.host.warnings.warn(
                "a peer's membership does not include this member. If this member has just been added, that peer is \
                 only behind. Otherwise add this member with `epiraft member add`",
            ),
            Event::OtherIncarnation => {
                shared.metrics.peer_refusals.with_label_values(&[net::OTHER_INCARNATION]).inc();
                shared.health.on_refusal(net::OTHER_INCARNATION);
                self.host.warnings.warn(
                    "ignoring data from a peer, because it contradicts what this member has committed (another \
                     history). If `epiraft status` shows two different history ids, the cluster was founded twice; \
                     otherwise a data folder was rolled back. Save a backup of each side before you empty any data \
                     folder",
                );
            }
        }
    }
}
