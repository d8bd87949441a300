//! The experiment that puts the same load on each mode, with members in zones that are far apart.

use std::time::Duration;

use anyhow::Result;
use clap::value_parser;

use crate::cluster::{self, Cluster, Setup};
use crate::load::{Pace, Workload};
use crate::measure::{Measurement, measure, warm_up};
use crate::network::{Conditions, EmulatedNetwork};
use crate::report;

#[derive(clap::Args)]
#[command(mut_arg("members", |members| members.default_value("9")))]
#[command(mut_arg("modes", |modes| modes.default_value("raft,tree")))]
pub struct Wan {
    /// Puts per second. They are sent on schedule, however slow the responses are
    #[arg(long, default_value_t = 200, value_parser = value_parser!(u32).range(1..))]
    rate: u32,
    /// How long to measure each mode, after a warm-up
    #[arg(long, default_value_t = 20, value_parser = value_parser!(u64).range(1..=3600))]
    seconds: u64,
    #[command(flatten)]
    conditions: Conditions,
    #[command(flatten)]
    setup: Setup,
    #[command(flatten)]
    workload: Workload,
}

/// Starts a cluster with the profile `wan`, in zones that are far apart.
pub async fn start(setup: &Setup, mode: &str, conditions: Conditions) -> Result<(Cluster, EmulatedNetwork)> {
    let network = EmulatedNetwork::start(cluster::peer_addresses(setup), conditions)?;
    let cluster = Cluster::start_with(setup, mode, "wan", |from, config| network.route(from, config, true)).await?;
    Ok((cluster, network))
}

impl Wan {
    pub async fn run(self) -> Result<()> {
        let mut columns = Vec::new();
        for mode in &self.setup.modes {
            columns.push((mode.clone(), self.measure(mode).await?));
        }
        let Conditions { zones, round_trip_ms, jitter_ms, loss_percent, .. } = self.conditions;
        println!(
            "\n{} members in {zones} zones, {round_trip_ms} ms round trip, ±{jitter_ms} ms and {loss_percent}% loss \
             each way, {} puts/s, values of {} bytes, {} s\n",
            self.setup.members, self.rate, self.workload.value_bytes, self.seconds
        );
        println!("{}", report::table(&columns, Some(report::BASELINE)));
        Ok(())
    }

    async fn measure(&self, mode: &str) -> Result<Measurement> {
        let (mut cluster, network) = start(&self.setup, mode, self.conditions).await?;
        let pace = Pace::Rate(self.rate);
        let mut generator = warm_up(&mut cluster, &self.workload, pace).await?;
        eprintln!("{mode}: {pace} for {} s", self.seconds);
        network.take_zone_traffic();
        let run = measure(&mut cluster, &mut generator, pace, Duration::from_secs(self.seconds)).await?;
        Ok(Measurement { zone_traffic: Some(network.take_zone_traffic()), ..run })
    }
}
