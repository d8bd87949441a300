//! The experiment that compares this epiraft binary with another, such as the last release. It sends puts of random
//! keys and bytes to a cluster of each in turn, and reports medians.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::cluster::{Cluster, Setup};
use crate::compactor;
use crate::load::{Generator, Pace, Tally, Workload};
use crate::measure::{Turns, warm_up};
use crate::results::{Results, create_output_folder};
use crate::statistics::{compare_pairs, median, millis};

const SIDES: [&str; 2] = ["other", "this"];
const MANY_CLIENTS: Pace = Pace::Clients(100);
/// The data for which the quota leaves room. A run without compaction keeps all that it puts.
const ROOM_BYTES: u64 = 16 << 30;
const FIGURES: [&str; 4] =
    ["puts/s of 100 clients", "puts/s of 1 client", "median put of 1 client (µs)", "idle CPU (µs a second)"];

#[derive(clap::Args)]
#[command(mut_arg("modes", |modes| modes.default_value("tree")))]
#[command(mut_arg("runs", |runs| runs.default_value("9")))]
pub struct Baseline {
    /// The epiraft binary to compare with
    #[arg(long, value_name = "PATH")]
    other: PathBuf,
    /// How long one cluster is loaded before the load switches to the other. Short turns cancel the drift in the speed
    /// of the disk and the cores. Large values need long turns, or one cluster's checkpoints would slow the other
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u64).range(1..))]
    slice_ms: u64,
    /// Compact once a second under the load of 100 clients, so that the members have space to reclaim
    #[arg(long)]
    compact: bool,
    /// The folder for the CSV file
    #[arg(long, default_value = "bench-results")]
    out: PathBuf,
    #[command(flatten)]
    turns: Turns,
    #[command(flatten)]
    setup: Setup,
    #[command(flatten)]
    workload: Workload,
}

impl Baseline {
    pub async fn run(self) -> Result<()> {
        ensure!(self.other.is_file(), "--other names {}, which is not a file", self.other.display());
        create_output_folder(&self.out)?;
        // Make the path absolute, because a bare file name would be looked up in PATH.
        let setups = [self.setup.with_binary(&std::path::absolute(&self.other)?), self.setup.clone()];
        let setups = setups.map(|setup| setup.with_room_for(ROOM_BYTES));
        let mut results = Results::new(&["other", "this", "median ratio of a pair"]);
        for mode in &self.setup.modes {
            let mut figures = FIGURES.map(|_| SIDES.map(|_| Vec::new()));
            let sides: Vec<_> = self.turns.sides().collect();
            for order in sides.chunks(2) {
                for (side, values) in order.iter().zip(self.pair([&setups[order[0]], &setups[order[1]]], mode).await?) {
                    eprintln!("  {}: {values:.0?}", SIDES[*side]);
                    figures.iter_mut().zip(values).for_each(|(figure, value)| figure[*side].push(value));
                }
            }
            for (name, figure) in FIGURES.into_iter().zip(figures) {
                results.add(&format!("{mode}: {name}"), compare_pairs(figure));
            }
        }
        results.publish(&self.out.join("baseline.csv"))
    }

    /// Starts two fresh clusters side by side, loads them in turn, and returns the figures of each.
    async fn pair(&self, setups: [&Setup; 2], mode: &str) -> Result<[[f64; FIGURES.len()]; 2]> {
        let (mut running, mut addresses) = (Vec::new(), Vec::new());
        for (setup, ordinal) in setups.into_iter().zip(0..) {
            let mut cluster = Cluster::start_beside(setup, mode, ordinal).await?;
            let generator = warm_up(&mut cluster, &self.workload.randomized(), MANY_CLIENTS).await?;
            addresses.push(cluster.client_addresses()[0]);
            running.push((cluster, generator));
        }
        let many_clients = self.in_slices(&mut running, MANY_CLIENTS);
        let many_clients = match self.compact {
            true => compactor::during(addresses[0], compactor::during(addresses[1], many_clients)).await?,
            false => many_clients.await?,
        };
        let one_client = self.in_slices(&mut running, Pace::Clients(1)).await?;
        // Wait for the work that the load left behind, such as snapshots, so that it does not count as idle CPU.
        tokio::time::sleep(Duration::from_secs(1)).await;
        let spent = || anyhow::Ok([running[0].0.time_on_cpu()?, running[1].0.time_on_cpu()?]);
        let before = spent()?;
        tokio::time::sleep(self.turns.duration()).await;
        let after = spent()?;
        let idle = |side: usize| after[side].saturating_sub(before[side]).div_duration_f64(self.turns.duration()) * 1e6;
        let rate = |slices: &[Tally]| slices.iter().map(Tally::rate).sum::<f64>() / slices.len() as f64;
        let latency = |slices: &[Tally]| {
            median(&mut slices.iter().map(|slice| millis(slice.percentile(50)) * 1e3).collect::<Vec<_>>())
        };
        Ok([0, 1]
            .map(|side| [rate(&many_clients[side]), rate(&one_client[side]), latency(&one_client[side]), idle(side)]))
    }

    /// Loads the two clusters in alternating slices, for `--milliseconds` each. Returns each cluster's tallies, one per
    /// slice.
    async fn in_slices(&self, running: &mut [(Cluster, Generator)], pace: Pace) -> Result<[Vec<Tally>; 2]> {
        let length = Duration::from_millis(self.slice_ms);
        let slices = self.turns.duration().div_duration_f64(length).ceil() as usize;
        let mut tallies = [Vec::new(), Vec::new()];
        for side in (0..slices).flat_map(|slice| [slice % 2, 1 - slice % 2]) {
            let (cluster, generator) = &mut running[side];
            tallies[side].push(run_load(cluster, generator, pace, length).await?);
        }
        Ok(tallies)
    }
}

async fn run_load(cluster: &mut Cluster, generator: &mut Generator, pace: Pace, length: Duration) -> Result<Tally> {
    let tally = generator.run(pace, length).await?;
    cluster.check_alive()?;
    if !tally.errors.is_empty() {
        eprintln!("  {pace}: errors: {:?}", tally.errors);
    }
    Ok(tally)
}
