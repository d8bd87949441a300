//! One type for the events of all the machines, so that the simulator can keep a single list of effects.

use std::convert::Infallible;

use protocol::{Machine, Time, commit, consistency, election, relay, replication};

pub type Effects = protocol::Effects<MachineEvent>;

/// An event, with the machine that has reported it.
#[derive(Debug)]
pub enum MachineEvent {
    Election(election::Event),
    Replication(replication::Event),
    Relay(relay::Event),
    Commit(commit::Event),
    /// The simulator checks the members' states itself, so it has no use for the content.
    ConsistencyCheck,
}

macro_rules! from_events {
    ($($machine:ident => $variant:ident),*) => {$(
        impl From<$machine::Event> for MachineEvent {
            fn from(event: $machine::Event) -> Self {
                Self::$variant(event)
            }
        }
    )*};
}
from_events!(election => Election, replication => Replication, relay => Relay, commit => Commit);

impl From<consistency::Event> for MachineEvent {
    fn from(_: consistency::Event) -> Self {
        Self::ConsistencyCheck
    }
}

impl From<Infallible> for MachineEvent {
    fn from(event: Infallible) -> Self {
        match event {}
    }
}

/// Gives a machine one input, and adds what it produces to `out`.
pub fn handle<M: Machine<Event: Into<MachineEvent>>>(machine: &mut M, now: Time, input: M::Input, out: &mut Effects) {
    out.collect(Into::into, |out| machine.handle(now, input, out));
}
