//! Carries out effects: into mailboxes, onto links, and to the threads of the disk.

use std::sync::{Arc, mpsc};
use std::time::Instant;

use protocol::{Effect, Event, Time, Write};

use crate::io::links::Links;
use crate::io::snapshots::Workers;
use crate::shared::mailboxes::{Mailboxes, Outward};
use crate::shared::process::fatal;
use crate::shared::state::{Ending, Shared};

pub struct Wiring {
    pub started: Instant,
    pub mailboxes: Arc<Mailboxes>,
    pub links: Links,
    pub writer: mpsc::Sender<Write>,
    pub workers: Workers,
    pub shared: Arc<Shared>,
}

impl Wiring {
    pub fn now(&self) -> Time {
        Time(self.started.elapsed())
    }

    /// Gives back an event, for the actor to count or log.
    pub fn carry_out(&self, effect: Effect) -> Option<Event> {
        match self.mailboxes.post(effect)? {
            Outward::Transmit(to, message) => self.links.transmit(&to, &message),
            Outward::Write(write) => {
                self.writer.send(write).unwrap_or_else(|_| fatal(format_args!("the log's writer has ended")));
            }
            Outward::Snapshot(task) => self.workers.perform(task),
            Outward::Free(entries) => drop(tokio::task::spawn_blocking(move || drop(entries))),
            Outward::Event(Event::Halt(halt)) => self.shared.end(Ending::Halted(halt)),
            Outward::Event(event) => return Some(event),
        }
        None
    }
}
