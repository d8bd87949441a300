//! Takes one measurement: it scrapes every member, runs a load, and scrapes every member again.

use std::time::Duration;

use anyhow::Result;

use crate::cluster::Cluster;
use crate::load::{Generator, Pace, Tally, Workload};
use crate::network::ZoneTraffic;
use crate::scrape::Sample;

/// How long load runs before measuring starts, so that flow-control windows and allocators reach their working size.
const WARM_UP: Duration = Duration::from_secs(2);

pub struct Measurement {
    pub tally: Tally,
    pub usage: Usage,
    /// The traffic between zones, if the experiment has zones.
    pub zone_traffic: Option<ZoneTraffic>,
}

/// The resources that the members used between two scrapes. CPU is given in cores, so 0.5 is half of one core.
pub struct Usage {
    pub elections: u64,
    /// The CPU of the member that was the leader at the first scrape.
    pub leader_cpu: Option<f64>,
    pub busiest_cpu: f64,
    pub median_cpu: f64,
    pub messages_sent: u64,
    pub bytes_sent: u64,
    /// The resident memory of the largest member at the second scrape.
    pub resident_bytes: u64,
}

/// The options of an experiment in which two sides, 0 and 1, take turns under the same load.
#[derive(clap::Args)]
pub struct Turns {
    /// How many fresh clusters of each side a trial uses
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    runs: u8,
    /// How long each period of load lasts
    #[arg(long, default_value_t = 3000, value_parser = clap::value_parser!(u64).range(1..))]
    milliseconds: u64,
}

impl Turns {
    /// Returns the order in which the sides run: 0, 1, 1, 0, and so on. The order alternates so that a drift in the
    /// machine's speed favours neither side.
    pub fn sides(&self) -> impl Iterator<Item = usize> {
        (0..usize::from(self.runs)).flat_map(|run| [run % 2, (run + 1) % 2])
    }

    pub fn duration(&self) -> Duration {
        Duration::from_millis(self.milliseconds)
    }
}

/// Connects a generator to the cluster, runs it for [`WARM_UP`], and returns it.
pub async fn warm_up(cluster: &mut Cluster, workload: &Workload, pace: Pace) -> Result<Generator> {
    let leader = cluster.wait_for_leader().await?;
    let addresses = cluster.client_addresses();
    let targets = if workload.all_members { &addresses[..] } else { &addresses[leader..=leader] };
    let mut generator = Generator::connect(workload, targets).await?;
    let errors = generator.run(pace, WARM_UP).await?.errors;
    if !errors.is_empty() {
        eprintln!("errors while warming up: {errors:?}");
    }
    Ok(generator)
}

pub async fn measure(
    cluster: &mut Cluster,
    generator: &mut Generator,
    pace: Pace,
    duration: Duration,
) -> Result<Measurement> {
    let before = cluster.scrape().await?;
    let tally = generator.run(pace, duration).await?;
    cluster.check_alive()?;
    Ok(Measurement { tally, usage: Usage::between(&before, &cluster.scrape().await?), zone_traffic: None })
}

impl Usage {
    fn between(before: &[Sample], after: &[Sample]) -> Self {
        let pairs = || before.iter().zip(after);
        let growth =
            |counter: fn(&Sample) -> u64| pairs().map(|(old, new)| counter(new).saturating_sub(counter(old))).sum();
        let mut cpu: Vec<_> = pairs()
            .map(|(old, new)| (new.cpu_seconds - old.cpu_seconds) / (new.taken - old.taken).as_secs_f64())
            .collect();
        let leader_cpu = before.iter().position(|sample| sample.is_leader).map(|leader| cpu[leader]);
        cpu.sort_by(f64::total_cmp);
        Self {
            elections: growth(|sample| sample.elections),
            leader_cpu,
            busiest_cpu: cpu[cpu.len() - 1],
            median_cpu: cpu[cpu.len() / 2],
            messages_sent: growth(|sample| sample.messages_sent),
            bytes_sent: growth(|sample| sample.bytes_sent),
            resident_bytes: after.iter().map(|sample| sample.resident_bytes).max().unwrap_or_default(),
        }
    }
}
