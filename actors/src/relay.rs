//! The Relay actor owns the round counter, the tree and the map of links. It decides when a round starts, which members
//! get it next, and which route a message takes. Its rules are in [`protocol::relay`], and [`Input`] describes each
//! message.
//!
//! | from | it receives |
//! |---|---|
//! | peers | rounds, digests, rows of the link map, and messages to pass on |
//! | every other actor | `Send`, for each message to a peer |
//! | Election | `Leadership`, `PingIndirectly` |
//! | Replication | `Membership`, `RoundWanted`, `CommandsWaiting`, `RoundFilled`, `FindSources` |
//! | Commit | `RoundWanted`, `QuorumReached`, `ProgressVector`, `Delays`, `SendToHead` |
//! | the network | `Link`, `Silent` |
//! | [`Node`](crate::Node) | `ReportTopology` |
//!
//! | to | it sends |
//! |---|---|
//! | the network | every message to a peer |
//! | Election | `HigherTerm` |
//! | Replication | `Round`, `StartRound`, `Sources`, and the peers' digests |
//! | Commit | `TreePosition`, `Votes`, `CompleteAndSend` |
//! | Requests | `Rerouted` |
//! | any actor | a message for that actor that has arrived through other members |

use actix::{Actor, Context, Handler, Running};
use protocol::Machine;
use protocol::relay::{Event, Input, Relay};

use crate::host::actor::{Host, MachineActor};
use crate::shared::mailboxes::Mail;

pub struct RelayActor {
    pub machine: Relay,
    pub host: Host<Event>,
}

impl Actor for RelayActor {
    type Context = Context<Self>;

    fn stopping(&mut self, _: &mut Context<Self>) -> Running {
        Self::end_process()
    }
}

impl Handler<Mail<Input>> for RelayActor {
    type Result = ();

    fn handle(&mut self, mail: Mail<Input>, context: &mut Context<Self>) {
        if let Mail::Input(input) = mail {
            self.step(context, |actor, now, out| actor.machine.handle(now, input, out));
        }
    }
}

impl MachineActor for RelayActor {
    type Event = Event;
    type Machine = Relay;

    fn parts(&mut self) -> (&mut Relay, &mut Host<Event>) {
        (&mut self.machine, &mut self.host)
    }

    fn on_event(&mut self, event: Event) {
        let shared = &self.host.shared;
        match event {
            Event::Round => shared.metrics.rounds.inc(),
            Event::Repeat => shared.metrics.repeats.inc(),
            Event::Relayed => shared.metrics.messages_relayed.inc(),
            Event::TreeChanged => shared.metrics.tree_changes.inc(),
            Event::SlowRelay(member) => tracing::warn!(
                "{} has been acknowledging entries much more slowly than the other members, so the leader avoids \
                 relaying entries through it until it is quick again; check its CPU, disk and network",
                shared.name(member)
            ),
            Event::Topology(topology) => drop(shared.topology.send_replace(topology)),
        }
    }
}
