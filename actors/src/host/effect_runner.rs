//! Carries out the effects that the machines produce, by passing each effect to a mailbox, the network or a disk
//! thread.

use std::sync::{Arc, mpsc};
use std::time::Instant;

use protocol::{Effect, Time, Write};

use crate::io::links::Links;
use crate::io::snapshots::SnapshotThreads;
use crate::shared::mailboxes::Mailboxes;
use crate::shared::process::fatal;
use crate::shared::state::Shared;

/// The handles that an actor needs to carry out effects. All the actors of a member share one.
pub struct EffectRunner {
    /// The instant from which the machines' [`Time`] is counted.
    pub started: Instant,
    pub mailboxes: Arc<Mailboxes>,
    pub links: Links,
    pub writer: mpsc::Sender<Write>,
    pub snapshot_threads: SnapshotThreads,
    pub shared: Arc<Shared>,
}

impl EffectRunner {
    pub fn now(&self) -> Time {
        Time(self.started.elapsed())
    }

    pub fn carry_out(&self, effect: Effect) {
        match effect {
            Effect::Transmit { to, message } => self.links.transmit(&to, &message),
            Effect::Write(write) => {
                self.writer.send(write).unwrap_or_else(|_| {
                    fatal(format_args!("the log writer's thread has died; please report this as a bug"))
                });
            }
            Effect::Snapshot(task) => self.snapshot_threads.perform(task),
            Effect::Free(value) => drop(tokio::task::spawn_blocking(move || drop(value))),
            Effect::Stop(reason) => self.shared.stop(reason),
            mail => self.mailboxes.deliver(mail),
        }
    }
}
