//! The paper's Figures 4 to 7, on real processes, and Figure 4 again in the simulator with a core for each member.

mod calibration;
mod claims;
mod spread;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use protocol::Mode;

use self::calibration::Observation;
use crate::cluster::{Cluster, Setup, add_settings};
use crate::load::{Generator, Pace, Workload};
use crate::measure::{Measurement, measure, warm_up};
use crate::report::median;
use crate::results::{Plot, Results};

/// The paper's baseline: mode `raft` with one entry a message.
const UNBATCHED: &str = "raft-unbatched";
const CLIENTS: u32 = 100;
/// The default suits shared cores. With a core each, `gossip-commit` would spend most of its time waiting for it.
const SIMULATED_ROUND_INTERVAL: Duration = Duration::from_millis(3);

const RATE: &str = "puts/s";
const LATENCY: &str = "median latency (ms)";
const LEADER: &str = "leader CPU (% of a core)";
const FOLLOWER: &str = "median follower CPU (% of a core)";
const CEILING: &str = "puts a CPU-second of the busiest member (derived)";
const MEMBERS: &str = "members";
const COLUMNS: [&str; 8] = [MEMBERS, RATE, LATENCY, LEADER, FOLLOWER, CEILING, "errors", "elections"];

#[derive(clap::Args)]
#[command(mut_arg("members", |members| members.default_value("51")))]
#[command(mut_arg("modes", |modes| modes.default_value("raft-unbatched,raft,gossip,gossip-commit,tree")))]
pub struct Paper {
    /// The folder for the CSV and SVG files
    #[arg(long, default_value = "bench-results")]
    out: PathBuf,
    /// The rates of Figures 4 and 5. A last point has no limit
    #[arg(long, value_delimiter = ',', default_value = "100,300,600,1000,2000", value_parser = value_parser!(u32).range(1..))]
    rates: Vec<u32>,
    /// The cluster sizes of Figure 6, beside --members. It uses the first rate
    #[arg(long, value_delimiter = ',', default_value = "5,15,29,101", value_parser = value_parser!(u8).range(1..))]
    sizes: Vec<u8>,
    /// How often each point is measured on its cluster; the median counts
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u8).range(1..))]
    runs: u8,
    /// The length of one run
    #[arg(long, default_value_t = 1500, value_parser = value_parser!(u64).range(1..))]
    milliseconds: u64,
    #[command(flatten)]
    setup: Setup,
    #[command(flatten)]
    workload: Workload,
}

/// The mode behind a series, and its limit on the entries in a message.
fn variant(series: &str) -> Result<(Mode, Option<usize>)> {
    Ok(if series == UNBATCHED { (Mode::Raft, Some(1)) } else { (series.parse()?, None) })
}

fn figures(run: &Measurement) -> [f64; 7] {
    let (rate, usage) = (run.tally.rate(), &run.usage);
    let latency = run.tally.percentile(50).map_or(f64::NAN, |latency| latency.as_secs_f64() * 1e3);
    let (leader, errors) = (usage.leader_cpu.unwrap_or(f64::NAN), run.tally.errors.values().sum::<u64>());
    [
        rate,
        latency,
        leader * 100.0,
        usage.median_cpu * 100.0,
        rate / usage.busiest_cpu,
        errors as f64,
        usage.elections as f64,
    ]
}

fn row(members: u8, point: [f64; 7]) -> Vec<f64> {
    [&[f64::from(members)][..], &point].concat()
}

impl Paper {
    fn span(&self) -> Duration {
        Duration::from_millis(self.milliseconds)
    }

    /// The paper's clients wait for their answers, and are held to a rate.
    fn paces(&self) -> impl Iterator<Item = Pace> {
        self.rates.iter().map(|&rate| Pace::Limited { clients: CLIENTS, rate }).chain([Pace::Clients(CLIENTS)])
    }

    async fn start(&self, series: &str, members: u8) -> Result<(Cluster, Generator)> {
        let (mode, batch) = variant(series)?;
        let extra: Vec<String> = batch.iter().map(|entries| format!("max_batch_entries = {entries}")).collect();
        let mut cluster = Cluster::start_with(&self.setup.with_members(members), mode.name(), "lan", |_, text| {
            add_settings(&text, &extra)
        })
        .await?;
        let generator = warm_up(&mut cluster, &self.workload, self.paces().next().context("no rates")?).await?;
        Ok((cluster, generator))
    }

    /// The medians over the runs, but the sums of errors and elections.
    async fn point(
        &self,
        cluster: &mut Cluster,
        generator: &mut Generator,
        pace: Pace,
        seen: &mut Vec<Observation>,
    ) -> Result<[f64; 7]> {
        eprintln!("  {pace}");
        let mut runs = Vec::new();
        for _ in 0..self.runs {
            let run = measure(cluster, generator, pace, self.span()).await?;
            seen.extend(Observation::of(&run));
            runs.push(figures(&run));
        }
        Ok(std::array::from_fn(|column| {
            let mut values: Vec<f64> = runs.iter().map(|run| run[column]).collect();
            if column < 5 { median(&mut values) } else { values.iter().sum() }
        }))
    }

    pub async fn run(self) -> Result<()> {
        std::fs::create_dir_all(&self.out).with_context(|| format!("cannot make {}", self.out.display()))?;
        let (mut by_rate, mut spreads) = (Results::new(&COLUMNS), Results::new(&spread::COLUMNS));
        let (mut seen, mut by_size) = (Vec::new(), Vec::new());
        let slowest = self.paces().next().context("no rates")?;
        for series in &self.setup.modes {
            let (mut cluster, mut generator) = self.start(series, self.setup.members).await?;
            for (place, pace) in self.paces().enumerate() {
                // Unbatched messages share packets, so they say little of what a message costs by itself.
                let observations = if series == UNBATCHED { &mut Vec::new() } else { &mut seen };
                let point = self.point(&mut cluster, &mut generator, pace, observations).await?;
                by_rate.add(series, row(self.setup.members, point));
                if place == 0 {
                    by_size.push((self.setup.members, series, point));
                    let span = self.span() * self.runs.into();
                    spread::measure(&mut cluster, &mut generator, slowest, span)
                        .await?
                        .into_iter()
                        .for_each(|row| spreads.add(series, row));
                }
            }
        }
        let (file, plot) = (|name| self.out.join(name), |title, x, y| Plot { title, x, y });
        by_rate.publish(&file("figures-4-5.csv"))?;
        by_rate.draw(
            &file("figure-5.svg"),
            &[plot("Figure 5: the leader", RATE, LEADER), plot("Figure 5: a follower", RATE, FOLLOWER)],
        )?;
        by_rate.draw(&file("figure-4.svg"), &[plot("Figure 4: measured, on shared cores", RATE, LATENCY)])?;
        spreads.publish(&file("figure-7.csv"))?;
        let [share, leader, follower] = spread::COLUMNS;
        spreads.draw(
            &file("figure-7.svg"),
            &[plot("Figure 7: the leader", leader, share), plot("Figure 7: followers", follower, share)],
        )?;

        let simulated = self.simulate(calibration::fit(&seen, self.request_cost().await?))?;
        simulated.publish(&file("figure-4-simulated.csv"))?;
        simulated.draw(&file("figure-4-simulated.svg"), &[plot("Figure 4: simulated, a core each", RATE, LATENCY)])?;
        claims::compare(&by_rate, &simulated, &self.rates).publish(&file("claims.csv"))?;

        self.publish_sizes(&mut by_size)?;
        for &members in &self.sizes {
            for series in &self.setup.modes {
                let (mut cluster, mut generator) = self.start(series, members).await?;
                let point = self.point(&mut cluster, &mut generator, slowest, &mut Vec::new()).await?;
                by_size.push((members, series, point));
            }
            // After each size, so that one too large for the machine loses nothing.
            self.publish_sizes(&mut by_size)?;
        }
        Ok(())
    }

    fn publish_sizes(&self, points: &mut [(u8, &String, [f64; 7])]) -> Result<()> {
        points.sort_by_key(|&(members, ..)| members);
        let mut results = Results::new(&COLUMNS);
        points.iter().for_each(|&(members, series, point)| results.add(series, row(members, point)));
        results.publish(&self.out.join("figure-6.csv"))?;
        let plots = [("Figure 6: the leader", LEADER), ("Figure 6: a follower", FOLLOWER)];
        results.draw(&self.out.join("figure-6.svg"), &plots.map(|(title, y)| Plot { title, x: MEMBERS, y }))
    }

    async fn request_cost(&self) -> Result<Duration> {
        let (mut cluster, mut generator) = self.start("raft", 1).await?;
        let run = measure(&mut cluster, &mut generator, Pace::Clients(CLIENTS), self.span()).await?;
        ensure!(run.tally.successes() > 0, "a lone member served no put: {:?}", run.tally.errors);
        Ok(Duration::from_secs_f64(run.usage.members[0].cpu_seconds / run.tally.successes() as f64))
    }

    fn simulate(&self, costs: sim::Costs) -> Result<Results> {
        println!("\nthe simulator's costs, from these runs: {costs:?}");
        let mut results = Results::new(&[RATE, LATENCY, LEADER]);
        for series in &self.setup.modes {
            eprintln!("{series}: simulating");
            let (mode, batch) = variant(series)?;
            let mut setup = sim::Setup { costs: Some(costs), ..sim::Setup::new(1, self.setup.members.into(), mode) };
            setup.settings.max_batch_entries = batch.unwrap_or(setup.settings.max_batch_entries);
            setup.settings.round_interval = SIMULATED_ROUND_INTERVAL;
            let faster = (1..=2).filter_map(|doublings| Some(self.rates.iter().max()?.saturating_mul(1 << doublings)));
            let rates = self.rates.iter().copied().chain(faster).map(Some).chain([None]);
            for load in sim::load::sweep(setup, CLIENTS as usize, self.workload.value_bytes as usize, rates)? {
                results.add(series, [load.rate, load.median.as_secs_f64() * 1e3, load.leader_cpu * 100.0]);
            }
        }
        Ok(results)
    }
}
