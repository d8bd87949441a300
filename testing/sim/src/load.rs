//! Measures throughput and latency in a model where each member has one CPU core, and work takes time on that core.

use std::time::Duration;

use crate::checker::{Checked, require};
pub use crate::setup::Costs;
use crate::{Answer, Cluster, Request, Setup};

const WARM_UP: Duration = Duration::from_millis(500);
const SPAN: Duration = Duration::from_secs(1);
/// How often the clients look for their answers.
const TICK: Duration = Duration::from_micros(100);

/// The measurements at one rate of writes.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    pub rate: f64,
    pub median: Duration,
    /// The leader's CPU use, as a share of one core.
    pub leader_cpu: f64,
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
    cluster.await_registration()?;
    let leader = cluster.leader().expect("members with votes have a leader");
    let mut open: Vec<Request> = Vec::new();
    let measure = |rate: Option<u32>| {
        let (start, gap) = (cluster.now(), rate.map_or(Duration::ZERO, |rate| Duration::from_secs(1) / rate));
        let (mut next, mut taken, mut cpu_time) = (start, Vec::new(), Duration::ZERO);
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
                cpu_time = cluster.host(leader).cpu_time;
            }
        }
        require!(!taken.is_empty(), "no write was served");
        taken.sort_unstable();
        let leader_cpu = (cluster.host(leader).cpu_time - cpu_time).div_duration_f64(SPAN);
        Ok(Load { rate: taken.len() as f64 / SPAN.as_secs_f64(), median: taken[taken.len() / 2], leader_cpu })
    };
    rates.map(measure).collect()
}
