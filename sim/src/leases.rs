//! The leader's lease clock: the real ticker, driven as a member's task drives it.

use kv::{Command, Prediction, Tick, Ticker};
use protocol::election::RoleName;
use protocol::{MemberId, Ticket, Time};

use crate::cluster::Task;
use crate::{Cluster, Request};

#[derive(Default)]
pub struct Timekeeper {
    ticker: Ticker,
    /// The tick that is not committed yet, and when it was proposed.
    proposed: Option<(Request, Tick, Time)>,
    awake: bool,
}

impl Timekeeper {
    pub fn on_committed(&mut self, ticket: Ticket, prediction: &Prediction) {
        if let Some((_, tick, proposed)) = self.proposed.take_if(|(request, ..)| request.ticket() == ticket)
            && *prediction == Prediction::Ticked(true)
        {
            self.ticker.counted(tick, proposed.0);
        }
    }
}

impl Cluster {
    /// Whether the lease exists after all that is committed.
    pub fn has_lease(&self, lease: kv::LeaseId) -> bool {
        self.workload.reference.time_to_live(lease).is_some()
    }

    /// It sleeps while there is no lease, which keeps most runs quick.
    pub(crate) fn wake_timekeeper(&mut self, member: MemberId) {
        let process = self.running(member);
        if process.backlog.lease_clock().has_leases && !std::mem::replace(&mut process.timekeeper.awake, true) {
            self.add_task(member, self.now() + Ticker::INTERVAL / 4, Ticker::INTERVAL / 2, Task::KeepTime);
        }
    }

    pub(crate) fn keep_time(&mut self, member: MemberId) {
        let proposed = self.running(member).timekeeper.proposed;
        if proposed.is_none_or(|(request, ..)| self.answer(request).is_some()) {
            let (now, process) = (self.reading(member), self.running(member));
            let leads = process.machines.election.role() == RoleName::Leader;
            if let Some(tick) = process.timekeeper.ticker.poll(now.0, leads, process.backlog.lease_clock()) {
                let request = self.command(member, &Command::Tick(tick));
                self.running(member).timekeeper.proposed = Some((request, tick, now));
            }
        }
        self.running(member).timekeeper.awake = false;
        self.wake_timekeeper(member);
    }
}
