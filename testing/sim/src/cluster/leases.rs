//! Checks that leases keep time under load: an abandoned lease ends soon after its TTL, and a renewed lease stays
//! alive. The `workload` module checks at every commit that no lease ends early.

use std::time::Duration;

use kv::{Command, LeaseId};
use protocol::{MemberId, Time};

use super::clients::LEASES;
use crate::checker::{Checked, require};
use crate::{Answer, Cluster, Request};

/// An abandoned lease must end within this span after its TTL has run out.
const LATENESS: Duration = Duration::from_secs(3);
const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// A client whose write has failed waits until this long after it made that write before it makes another.
const RETRY_PAUSE: Duration = Duration::from_secs(3);

const ABANDONED: LeaseId = LEASES + 1;
const RENEWED: LeaseId = LEASES + 2;

/// The parameters of a trial with one abandoned and one renewed lease, under a load of writes.
#[derive(Clone, Copy, Debug)]
pub struct LeaseTrial {
    /// The TTL of both leases.
    pub seconds: u32,
    /// The member at which the holder renews its lease, after each third of the TTL.
    pub holder: MemberId,
    /// The member that takes the load. Each of the `clients` keeps one write of `value_bytes` open there.
    pub writer: MemberId,
    pub clients: usize,
    pub value_bytes: usize,
}

impl Cluster {
    /// Whether the lease exists once all committed entries are applied.
    pub fn has_lease(&self, lease: LeaseId) -> bool {
        self.workload.reference.time_to_live(lease).is_some()
    }

    /// Runs the trial. Returns false if the trial proves nothing, because the conditions under which leases keep time
    /// were not met: a grant was refused, the leader changed, or a grant or renewal took over a third of the TTL.
    pub fn try_leases(&mut self, trial: LeaseTrial) -> Checked<bool> {
        let (ttl, terms, mut writes) = (Duration::from_secs(trial.seconds.into()), self.terms_led(), Vec::new());
        let mut load_for = |cluster: &mut Self, span: Duration| {
            let end = cluster.now() + span;
            while cluster.now() < end {
                let now = cluster.now();
                writes.retain(|&(write, made)| match cluster.answer(write) {
                    Some(Answer::Failed(_)) => now - made < RETRY_PAUSE,
                    answer => answer.is_none(),
                });
                let idle = trial.clients - writes.len();
                writes.extend((0..idle).map(|_| (cluster.write_bytes(trial.writer, trial.value_bytes), now)));
                cluster.run_for(POLL_INTERVAL.min(end - cluster.now()))?;
            }
            Ok(())
        };
        load_for(self, if trial.clients > 0 { ttl / 3 } else { Duration::ZERO })?;
        let grant = |lease| Command::Grant { lease, seconds: trial.seconds.into() };
        let mut asked: Vec<Request> =
            [ABANDONED, RENEWED].map(|lease| self.as_root(trial.writer, &grant(lease))).into();
        // Allow for the case that the leader has the slowest clock that the drift permits.
        let deadline: Time = self.now() + (ttl + LATENESS) * 1000 / (1000 - self.setup.drift);
        while self.now() < deadline {
            load_for(self, (ttl / 3).min(deadline - self.now()))?;
            let is_prompt = |&request: &Request| matches!(self.answer(request), Some(Answer::Done(_)));
            let is_granted = asked.len() > 2 || self.has_lease(ABANDONED) && self.has_lease(RENEWED);
            if self.terms_led() != terms || !is_granted || (self.now() < deadline && !asked.iter().all(is_prompt)) {
                return Ok(false);
            }
            require!(self.has_lease(RENEWED), "a lease of {ttl:?} ended while it was being renewed");
            asked.push(self.command(trial.holder, &Command::Renew(vec![RENEWED])));
        }
        require!(!self.has_lease(ABANDONED), "an abandoned lease of {ttl:?} is over {LATENESS:?} late");
        Ok(true)
    }
}
