//! The experiment that times writes and linearizable reads at every member of a cluster in zones that are far apart.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::value_parser;

use crate::cluster::Setup;
use crate::load::{Pace, Workload, at_each};
use crate::network::Conditions;
use crate::results::{Results, create_output_folder};
use crate::statistics::millis;
use crate::wan;

#[derive(clap::Args)]
#[command(mut_arg("members", |members| members.default_value("9")))]
#[command(mut_arg("modes", |modes| modes.default_value("raft,tree")))]
#[command(mut_arg("all_members", |all| all.hide(true)))]
pub struct Zones {
    /// How many puts, and how many reads, each member receives per second
    #[arg(long, default_value_t = 20, value_parser = value_parser!(u32).range(1..))]
    rate: u32,
    /// How long to measure each mode, after a warm-up
    #[arg(long, default_value_t = 15, value_parser = value_parser!(u64).range(1..=3600))]
    seconds: u64,
    /// The folder for the CSV file
    #[arg(long, default_value = "bench-results")]
    out: PathBuf,
    #[command(flatten)]
    conditions: Conditions,
    #[command(flatten)]
    setup: Setup,
    #[command(flatten)]
    workload: Workload,
}

impl Zones {
    pub async fn run(self) -> Result<()> {
        create_output_folder(&self.out)?;
        let mut results =
            Results::new(&["fastest member's median (round trips)", "slowest member's", "KB/s between zones"]);
        for mode in &self.setup.modes {
            let (cluster, network) = wan::start(&self.setup, mode, self.conditions).await?;
            let (addresses, pace) = (cluster.client_addresses(), Pace::Rate(self.rate));
            at_each(&addresses, &self.workload, pace, Duration::from_secs(2)).await?;
            network.take_zone_traffic();
            let tallies = at_each(&addresses, &self.workload, pace, Duration::from_secs(self.seconds)).await?;
            let zone_traffic = network.take_zone_traffic();
            let round_trip = zone_traffic.round_trip_milliseconds().context("nothing crossed between the zones")?;
            let failed = tallies.iter().flatten().find(|tally| !tally.errors.is_empty());
            ensure!(failed.is_none(), "requests failed: {:?}", failed.map(|tally| &tally.errors));
            for (kind, name) in ["writes", "reads"].into_iter().enumerate() {
                let medians = tallies.iter().map(|tallies| millis(tallies[kind].percentile(50)) / round_trip);
                let (fastest, slowest) = (medians.clone().fold(f64::NAN, f64::min), medians.fold(f64::NAN, f64::max));
                let kilobytes = zone_traffic.bytes as f64 / 1e3 / self.seconds as f64;
                results.add(&format!("{mode}: {name}"), [fastest, slowest, kilobytes]);
            }
        }
        results.publish(&self.out.join("zones.csv"))
    }
}
