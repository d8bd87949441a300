//! Reproduces the paper's Figures 4 to 7 on real processes. The paper had a core for each member. Here each member gets
//! the same small share of a core, with timers that are slowed to match, so that throughput is limited by the busiest
//! member and not by the machine.

mod claims;
mod shares;
mod spread;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::value_parser;

use self::shares::Shares;
use crate::cluster::{Cluster, ETCD, Setup};
use crate::load::{Generator, Pace, Workload};
use crate::measure::warm_up;
use crate::results::{Plot, Results, create_output_folder};
use crate::statistics::{median, millis};

/// The name of the paper's baseline, which is mode `raft` with one entry per message.
const UNBATCHED: &str = "raft-unbatched";
const CLIENTS: u32 = 100;
const TIMERS: [&str; 5] = [
    "heartbeat = '1s'",
    "election_timeout = '8s'",
    "link_timeout = '8s'",
    "round_interval = '100ms'",
    "request_timeout = '30s'",
];
const ETCD_TIMERS: [&str; 2] = ["--heartbeat-interval=1000", "--election-timeout=8000"];

const MEMBERS: &str = "members";
const RATE: &str = "puts/s";
const LATENCY: &str = "median latency (ms)";
const LEADER: &str = "leader CPU (% of its share)";
const FOLLOWER: &str = "median follower CPU (% of its share)";
const COLUMNS: [&str; 9] =
    [MEMBERS, RATE, "least puts/s", "most puts/s", LATENCY, LEADER, FOLLOWER, "CPU of all (cores)", "errors"];

#[derive(clap::Args)]
#[command(mut_arg("members", |members| members.default_value("51")))]
#[command(mut_arg("modes", |modes| modes.default_value("raft-unbatched,raft,gossip,gossip-commit,tree,etcd")))]
pub struct Paper {
    /// The folder for the CSV and SVG files
    #[arg(long, default_value = "bench-results")]
    out: PathBuf,
    /// The rates for Figures 4 and 5, which also get a last point without a limit. Figures 6 and 7 use the first rate
    #[arg(long, value_delimiter = ',', default_value = "10,40", value_parser = value_parser!(u32).range(1..))]
    rates: Vec<u32>,
    /// The cluster sizes for Figure 6, in addition to --members. Each size is run once
    #[arg(long, value_delimiter = ',', default_value = "5,21", num_args = 0.., value_parser = value_parser!(u8).range(1..))]
    sizes: Vec<u8>,
    /// How many fresh clusters to start for each mode. The modes take turns, and the median is reported
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u8).range(1..))]
    runs: u8,
    /// How long to measure each rate. The measurement without a limit lasts three times as long
    #[arg(long, default_value_t = 5000, value_parser = value_parser!(u64).range(1..))]
    milliseconds: u64,
    #[command(flatten)]
    shares: Shares,
    #[command(flatten)]
    setup: Setup,
    #[command(flatten)]
    workload: Workload,
}

/// The result of one period of load. CPU is given in cores.
struct Point {
    rate: f64,
    latency: f64,
    leader_cpu: f64,
    follower_cpu: f64,
    all_cpu: f64,
    errors: u64,
}

/// Measures one point. It reads CPU times from `/proc` instead of scraping, so it works even when every member is short
/// of CPU.
async fn point(
    cluster: &Cluster,
    leader: usize,
    generator: &mut Generator,
    pace: Pace,
    span: Duration,
) -> Result<Point> {
    let (before, began) = (cluster.times_on_cpu()?, Instant::now());
    let tally = generator.run(pace, span).await?;
    let cores = |(after, before): (Duration, Duration)| after.saturating_sub(before).div_duration_f64(began.elapsed());
    let mut cpu: Vec<_> = cluster.times_on_cpu()?.into_iter().zip(before).map(cores).collect();
    let (all_cpu, leader_cpu) = (cpu.iter().sum(), cpu.remove(leader));
    let (rate, latency, errors) = (tally.rate(), millis(tally.percentile(50)), tally.errors.values().sum());
    eprintln!("  {pace}: {rate:.0} puts/s in {latency:.0} ms, {errors} errors");
    Ok(Point { rate, latency, leader_cpu, follower_cpu: median(&mut cpu), all_cpu, errors })
}

impl Paper {
    fn span(&self) -> Duration {
        Duration::from_millis(self.milliseconds)
    }

    /// Returns a pace for each rate, and a last one without a limit. As in the paper, each client waits for its
    /// response.
    fn paces(&self) -> Vec<Pace> {
        self.rates
            .iter()
            .map(|&rate| Pace::Limited { clients: CLIENTS, rate })
            .chain([Pace::Clients(CLIENTS)])
            .collect()
    }

    /// Returns the setup and the mode for a series. The slowed timers apply unless `--set` overrides them.
    fn setup_of<'a>(&self, series: &'a str, members: u8) -> (Setup, &'a str) {
        let mut setup = self.setup.with_members(members);
        let is_set =
            |line: &str| self.setup.settings.iter().any(|own| own.split([' ', '=']).next() == line.split(' ').next());
        setup.settings.extend(TIMERS.into_iter().filter(|line| !is_set(line)).map(String::from));
        setup.settings.extend((series == UNBATCHED).then(|| "max_batch_entries = 1".to_owned()));
        setup.etcd_flags.extend(ETCD_TIMERS.map(String::from));
        (setup, if series == UNBATCHED { "raft" } else { series })
    }

    /// Starts one fresh cluster and measures a point for each pace. If `spreads` is given, the cluster's rows of Figure
    /// 7 are added to it.
    async fn trial(
        &self,
        series: &str,
        members: u8,
        paces: &[Pace],
        spreads: Option<&mut Results>,
    ) -> Result<Vec<Point>> {
        // Create the cgroups before the cluster, so that they are dropped after the members have ended.
        let groups = self.shares.make(members)?;
        let (setup, mode) = self.setup_of(series, members);
        // Start the cluster outside the cgroups, because the handshakes of a large cluster would take minutes within
        // the CPU shares.
        let mut cluster = Cluster::start(&setup, mode).await?;
        let mut generator = warm_up(&mut cluster, &self.workload, paces[0]).await?;
        let (leader, mut points) = (cluster.wait_for_leader().await?, Vec::new());
        groups.confine(cluster.process_ids())?;
        if let Some(spreads) = spreads.filter(|_| series != ETCD) {
            let rows = spread::measure(&mut cluster, &mut generator, paces[0], self.span()).await?;
            rows.into_iter().for_each(|row| spreads.add(series, row));
        }
        for &pace in paces {
            let span = self.span() * if matches!(pace, Pace::Clients(_)) { 3 } else { 1 };
            points.push(point(&cluster, leader, &mut generator, pace, span).await?);
        }
        ensure!(cluster.wait_for_leader().await? == leader || series == ETCD, "{series} changed its leader");
        Ok(points)
    }

    /// Combines several runs into one row. Each figure is a median, except for the lowest and highest rate and the
    /// total of errors.
    fn row(&self, members: u8, runs: &[&Point]) -> [f64; COLUMNS.len()] {
        let middle = |of: fn(&Point) -> f64| median(&mut runs.iter().map(|run| of(run)).collect::<Vec<_>>());
        let (rates, percent) = (runs.iter().map(|run| run.rate), 100.0 / self.shares.share());
        [
            members.into(),
            middle(|run| run.rate),
            rates.clone().fold(f64::NAN, f64::min),
            rates.fold(f64::NAN, f64::max),
            middle(|run| run.latency),
            middle(|run| run.leader_cpu) * percent,
            middle(|run| run.follower_cpu) * percent,
            middle(|run| run.all_cpu),
            runs.iter().map(|run| run.errors as f64).sum(),
        ]
    }

    pub async fn run(self) -> Result<()> {
        create_output_folder(&self.out)?;
        let (paces, members) = (self.paces(), self.setup.members);
        let (mut trials, mut spreads) = (BTreeMap::<_, Vec<_>>::new(), Results::new(&spread::COLUMNS));
        for run in 0..self.runs {
            for series in &self.setup.modes {
                let points = self.trial(series, members, &paces, (run == 0).then_some(&mut spreads)).await?;
                trials.entry(series).or_default().push(points);
            }
        }
        let (mut by_rate, mut by_size) = (Results::new(&COLUMNS), Vec::new());
        for series in &self.setup.modes {
            let row =
                |index| self.row(members, &trials[series].iter().map(|points| &points[index]).collect::<Vec<_>>());
            (0..paces.len()).for_each(|index| by_rate.add(series, row(index)));
            by_size.push((series, row(0)));
        }
        self.publish_rates(&by_rate, &spreads)?;
        self.publish_sizes(&mut by_size)?;
        for &members in &self.sizes {
            for series in &self.setup.modes {
                by_size.push((series, self.row(members, &[&self.trial(series, members, &paces[..1], None).await?[0]])));
            }
            // Publish after each size, so that a size that is too large for the machine does not lose the results so
            // far.
            self.publish_sizes(&mut by_size)?;
        }
        Ok(())
    }

    fn publish_rates(&self, by_rate: &Results, spreads: &Results) -> Result<()> {
        let (file, plot) = (|name| self.out.join(name), |title, x, y| Plot { title, x, y });
        by_rate.publish(&file("figures-4-5.csv"))?;
        by_rate.draw(&file("figure-4.svg"), &[plot("Figure 4: latency against rate", RATE, LATENCY)])?;
        by_rate.draw(
            &file("figure-5.svg"),
            &[plot("Figure 5: the leader", RATE, LEADER), plot("Figure 5: a follower", RATE, FOLLOWER)],
        )?;
        spreads.publish(&file("figure-7.csv"))?;
        let [share, leader, follower] = spread::COLUMNS;
        spreads.draw(
            &file("figure-7.svg"),
            &[plot("Figure 7: the leader", leader, share), plot("Figure 7: followers", follower, share)],
        )?;
        claims::compare(by_rate, &self.rates).publish(&file("claims.csv"))
    }

    fn publish_sizes(&self, rows: &mut [(&String, [f64; COLUMNS.len()])]) -> Result<()> {
        rows.sort_by(|one, other| one.1[0].total_cmp(&other.1[0]));
        let mut results = Results::new(&COLUMNS);
        rows.iter().for_each(|&(series, row)| results.add(series, row));
        results.publish(&self.out.join("figure-6.csv"))?;
        let plots = [("Figure 6: the leader", LEADER), ("Figure 6: a follower", FOLLOWER)];
        results.draw(&self.out.join("figure-6.svg"), &plots.map(|(title, y)| Plot { title, x: MEMBERS, y }))
    }
}
