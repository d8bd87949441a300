//! Measures throughput and latency in a model where each member has one CPU core, and work takes time on that core.

use std::time::Duration;

use protocol::{MemberId, Time};

use crate::checker::{Checked, require};
use crate::cluster::Task;
use crate::{Answer, Cluster, Request, Setup};

const WARM_UP: Duration = Duration::from_millis(500);
const SPAN: Duration = Duration::from_secs(1);
/// How often the clients look for their answers.
const TICK: Duration = Duration::from_micros(100);

/// The CPU time that each kind of work takes. A member's messages wait while its core is busy, which is how batches
/// form.
#[derive(Clone, Copy, Debug)]
pub struct Costs {
    /// The cost of sending or receiving a message.
    pub message: Duration,
    /// The added cost of each KiB of a message.
    pub kibibyte: Duration,
    /// The cost of taking a client's request.
    pub request: Duration,
}

/// The measurements at one rate of writes.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    pub rate: f64,
    pub median: Duration,
    /// The leader's CPU use, as a share of one core.
    pub leader_cpu: f64,
}

impl Cluster {
    /// Charges work to the member's core, and returns the time at which that work is done.
    pub(crate) fn spend(&mut self, member: MemberId, cost: impl FnOnce(Costs) -> Duration) -> Time {
        let (now, Some(costs)) = (self.now(), self.setup.costs) else { return self.now() };
        let (host, cost) = (self.host(member), cost(costs));
        host.busy_until = host.busy_until.max(now) + cost;
        host.spent += cost;
        host.busy_until
    }

    /// Returns the task to run now, if any. A task that needs the core while it is busy joins a queue, and a single
    /// [`Task::Core`] is scheduled to serve that queue.
    pub(crate) fn share_core(&mut self, member: MemberId, task: Task) -> Option<Task> {
        let (now, host) = (self.now(), self.host(member));
        let (free, busy) = (host.busy_until, host.busy_until > now);
        let (next, wake) = match task {
            Task::Core => {
                let next = if busy { None } else { host.waiting.pop_front() };
                (next, !host.waiting.is_empty())
            }
            Task::Mail(_) | Task::Alarm(..) if busy => {
                host.waiting.push_back(task);
                (None, host.waiting.len() == 1)
            }
            task => (Some(task), false),
        };
        if wake {
            self.add_task(member, free, Duration::ZERO, Task::Core);
        }
        next
    }

    pub(crate) fn spend_on_message(&mut self, member: MemberId, message: &protocol::Message) -> Time {
        let size = || rmp_serde::to_vec(message).expect("a message can be encoded").len();
        self.spend(member, |costs| costs.message + costs.kibibyte.mul_f64(size() as f64 / 1024.0))
    }
}

/// Measures the cluster at each of the `rates` in turn, where `None` means no limit. The clients write at the leader,
/// and each waits for its answer before it writes again.
pub fn sweep(
    setup: Setup,
    clients: usize,
    value_bytes: usize,
    rates: impl Iterator<Item = Option<u32>>,
) -> Checked<Vec<Load>> {
    let mut cluster = Cluster::new(setup)?;
    cluster.await_votes()?;
    let leader = cluster.leader().expect("members with votes have a leader");
    let mut open: Vec<Request> = Vec::new();
    let measure = |rate: Option<u32>| {
        let (start, gap) = (cluster.now(), rate.map_or(Duration::ZERO, |rate| Duration::from_secs(1) / rate));
        let (mut next, mut taken, mut spent) = (start, Vec::new(), Duration::ZERO);
        while cluster.now() - start < WARM_UP + SPAN {
            while open.len() < clients && next <= cluster.now() {
                open.push(cluster.write_bytes(leader, value_bytes));
                next = next + gap;
            }
            cluster.run_for(TICK)?;
            for request in open.extract_if(.., |request| cluster.answer(*request).is_some()) {
                let Some(Answer::Done(latency)) = cluster.answer(request) else { continue };
                taken.push(latency);
            }
            if cluster.now() - start <= WARM_UP {
                taken.clear();
                spent = cluster.host(leader).spent;
            }
        }
        require!(!taken.is_empty(), "no write was served");
        taken.sort_unstable();
        let leader_cpu = (cluster.host(leader).spent - spent).div_duration_f64(SPAN);
        Ok(Load { rate: taken.len() as f64 / SPAN.as_secs_f64(), median: taken[taken.len() / 2], leader_cpu })
    };
    rates.map(measure).collect()
}
