//! The leader's lease clock: the real ticker, driven as a member's task drives it.

use kv::{Command, Detail, Outcome, Tick, Ticker};
use protocol::election::RoleName;
use protocol::{MemberId, Ticket, Time};

use crate::cluster::Task;
use crate::{Cluster, Request};

#[derive(Default)]
pub struct Timekeeper {
    ticker: Ticker,
    /// The tick under way, and when it was proposed.
    proposed: Option<(Request, Tick, Time)>,
    awake: bool,
}

impl Timekeeper {
    pub fn on_outcome(&mut self, ticket: Ticket, outcome: Option<&Outcome>) {
        let ticked =
            outcome.and_then(|outcome| outcome.result.as_ref().ok()).is_some_and(|it| it.detail == Detail::Ticked);
        if let Some((_, tick, proposed)) = self.proposed.filter(|(request, ..)| request.ticket() == ticket && ticked) {
            self.ticker.counted(tick, proposed.0);
        }
    }
}

impl Cluster {
    /// It sleeps while there is no lease, which keeps most runs quick.
    pub(crate) fn wake_timekeeper(&mut self, member: MemberId) {
        let process = self.running(member);
        if process.store.leases().next().is_some() && !std::mem::replace(&mut process.timekeeper.awake, true) {
            self.add_task(member, self.now() + Ticker::INTERVAL / 4, Ticker::INTERVAL / 2, Task::KeepTime);
        }
    }

    pub(crate) fn keep_time(&mut self, member: MemberId) {
        let proposed = self.running(member).timekeeper.proposed;
        if proposed.is_none_or(|(request, ..)| self.answer(request).is_some()) {
            let (now, process) = (self.reading(member), self.running(member));
            let leads = process.machines.election.role() == RoleName::Leader;
            if let Some(tick) = process.timekeeper.ticker.poll(now.0, leads, &process.store) {
                let request = self.command(member, &Command::Tick(tick));
                self.running(member).timekeeper.proposed = Some((request, tick, now));
            }
        }
        self.running(member).timekeeper.awake = false;
        self.wake_timekeeper(member);
    }
}
