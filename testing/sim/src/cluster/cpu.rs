//! Charges work to each member's single CPU core, and makes tasks wait while that core is busy. Work takes time only
//! if [`Setup::costs`](crate::Setup::costs) is set.

use std::time::Duration;

use protocol::{MemberId, Time};

use crate::tasks::Task;
use crate::{Cluster, Costs};

impl Cluster {
    /// Charges work to the member's core, and returns the time at which that work is done.
    pub(crate) fn charge_cpu(&mut self, member: MemberId, cost: impl FnOnce(Costs) -> Duration) -> Time {
        let (now, Some(costs)) = (self.now(), self.setup.costs) else { return self.now() };
        let (host, cost) = (self.host(member), cost(costs));
        host.busy_until = host.busy_until.max(now) + cost;
        host.cpu_time += cost;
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
            Task::Mail(_) | Task::Timer(..) if busy => {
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

    pub(crate) fn charge_for_message(&mut self, member: MemberId, message: &protocol::Message) -> Time {
        let size = || rmp_serde::to_vec(message).expect("a message can be encoded").len();
        self.charge_cpu(member, |costs| costs.message + costs.kibibyte.mul_f64(size() as f64 / 1024.0))
    }
}
