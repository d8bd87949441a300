//! The experiment that overloads a cluster, and checks that the cluster refuses the excess and then recovers.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::value_parser;

use crate::cluster::{Cluster, Setup};
use crate::load::{Generator, Pace, UNANSWERED, Workload};
use crate::measure::{Measurement, measure, warm_up};
use crate::report;

const RECOVERY_DEADLINE: Duration = Duration::from_secs(60);
const RECOVERY_PROBE: Duration = Duration::from_secs(1);
/// The cluster has recovered when a probe has no error and its median latency is at most this many times the median
/// before the surge.
const RECOVERED_SLOWDOWN: u32 = 3;
const SHED: &str = "too many requests";

#[derive(clap::Args)]
pub struct Overload {
    /// Puts a second before and after the surge
    #[arg(long, default_value_t = 200, value_parser = value_parser!(u32).range(1..))]
    rate: u32,
    /// How many clients the surge has, each waiting for its response. To cause an overload, give more than a member
    /// admits
    #[arg(long, default_value_t = 10_000, value_parser = value_parser!(u32).range(1..=32_768))]
    surge_clients: u32,
    /// Instead of clients, use this many puts per second for the surge
    #[arg(long, conflicts_with = "surge_clients", value_parser = value_parser!(u32).range(1..))]
    surge_rate: Option<u32>,
    /// The length of each of the three phases
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u64).range(1..=3600))]
    seconds: u64,
    #[command(flatten)]
    setup: Setup,
    #[command(flatten)]
    workload: Workload,
}

impl Overload {
    pub async fn run(self) -> Result<()> {
        let mut failed = Vec::new();
        for mode in &self.setup.modes {
            if !self.survives(mode).await? {
                failed.push(mode.as_str());
            }
        }
        ensure!(failed.is_empty(), "these modes left puts unanswered or did not recover: {}", failed.join(", "));
        Ok(())
    }

    async fn survives(&self, mode: &str) -> Result<bool> {
        let calm = Pace::Rate(self.rate);
        let surge = self.surge_rate.map_or(Pace::Clients(self.surge_clients), Pace::Rate);
        let phase = Duration::from_secs(self.seconds);
        let cluster = &mut Cluster::start(&self.setup, mode).await?;
        let generator = &mut warm_up(cluster, &self.workload, calm).await?;

        eprintln!("{mode}: {calm}, then {surge}, then {calm}, for {phase:?} each");
        let before = measure(cluster, generator, calm, phase).await?;
        let during = measure(cluster, generator, surge, phase).await?;
        let recovery = time_to_recover(generator, calm, &before).await?;
        let after = measure(cluster, generator, calm, phase).await?;

        let shed = during.tally.errors.get(SHED).copied();
        let survived =
            recovery.is_some() && after.tally.errors.is_empty() && !during.tally.errors.contains_key(UNANSWERED);
        let columns = [
            (format!("before: {calm}"), before),
            (format!("surge: {surge}"), during),
            (format!("after: {calm}"), after),
        ];
        println!("\n{mode}, {} members, values of {} bytes\n", self.setup.members, self.workload.value_bytes);
        println!("{}\n", report::table(&columns, None));
        match shed {
            Some(shed) => println!("Shed {shed} puts with `{SHED}`."),
            None => println!("Nothing was shed. A larger surge or larger values may show it."),
        }
        match recovery {
            Some(time) => {
                println!("The first good second began {:.1} s after the surge's last answer.", time.as_secs_f64())
            }
            None => println!("Not recovered after {RECOVERY_DEADLINE:?}."),
        }
        Ok(survived)
    }
}

/// Returns how long after the surge the first good probe began, or `None` if no probe was good before the deadline.
async fn time_to_recover(generator: &mut Generator, pace: Pace, before: &Measurement) -> Result<Option<Duration>> {
    let acceptable = before.tally.percentile(50).unwrap_or_default() * RECOVERED_SLOWDOWN;
    let start = Instant::now();
    while start.elapsed() < RECOVERY_DEADLINE {
        let began = start.elapsed();
        let probe = generator.run(pace, RECOVERY_PROBE).await?;
        if probe.errors.is_empty() && probe.percentile(50).is_some_and(|median| median <= acceptable) {
            return Ok(Some(began));
        }
    }
    Ok(None)
}
