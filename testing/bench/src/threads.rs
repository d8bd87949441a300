//! The experiment that compares the rate of serializable reads at two single-member clusters that differ in
//! `client_threads`. The two run side by side and are loaded in turn.

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use api::client;
use api::proto::RangeRequest;
use clap::value_parser;
use tokio::task::JoinSet;

use crate::cluster::{Cluster, Setup};
use crate::load::ANSWER_DEADLINE;
use crate::measure::Turns;
use crate::pipeline::Pipeline;
use crate::range;
use crate::results::{Results, create_output_folder};
use crate::statistics::{compare_pairs, median};

const COLUMNS: [&str; 6] = [
    "reads/s before",
    "reads/s after",
    "median ratio of a pair",
    "member's cores before",
    "member's cores after",
    "load's cores",
];

#[derive(clap::Args)]
#[command(mut_arg("members", |members| members.default_value("1").hide(true)))]
#[command(mut_arg("modes", |modes| modes.default_value("tree").help("The mode of the members")))]
#[command(mut_arg("runs", |runs| runs.default_value("15").help("How many times to measure each member")))]
#[command(mut_arg("milliseconds", |milliseconds| milliseconds.default_value("500")))]
pub struct Threads {
    /// The number of client threads of the first member
    #[arg(long, default_value_t = 1)]
    before: u16,
    /// The number of client threads of the second member
    #[arg(long, default_value_t = 2)]
    after: u16,
    /// How many keys a read returns. Each number is measured separately
    #[arg(long, value_delimiter = ',', default_value = "1,100", value_parser = value_parser!(u32).range(1..=10_000))]
    keys: Vec<u32>,
    /// The size of each value
    #[arg(long, default_value_t = 16, value_parser = value_parser!(u16).range(1..=1024))]
    value_bytes: u16,
    /// How many connections share the reads
    #[arg(long, default_value_t = 8, value_parser = value_parser!(u16).range(1..))]
    connections: u16,
    /// How many reads a connection sends in one write
    #[arg(long, default_value_t = 64, value_parser = value_parser!(u16).range(1..=256))]
    batch: u16,
    /// The folder for the CSV file
    #[arg(long, default_value = "bench-results")]
    out: PathBuf,
    #[command(flatten)]
    turns: Turns,
    #[command(flatten)]
    setup: Setup,
}

struct Side {
    cluster: Cluster,
    pipelines: Vec<Pipeline>,
}

fn own_cpu_seconds() -> f64 {
    let spent = rustix::time::clock_gettime(rustix::time::ClockId::ProcessCPUTime);
    spent.tv_sec as f64 + spent.tv_nsec as f64 / 1e9
}

impl Threads {
    pub async fn run(self) -> Result<()> {
        ensure!(self.setup.members == 1, "this experiment needs --members 1");
        create_output_folder(&self.out)?;
        let mut sides = [self.start(self.before, 0).await?, self.start(self.after, 1).await?];
        let mut results = Results::new(&COLUMNS);
        for &keys in &self.keys {
            for side in &mut sides {
                // Warm the member up, and discard the result.
                self.run_load(side, keys).await?;
            }
            let (mut rates, mut cores) = ([Vec::new(), Vec::new()], [Vec::new(), Vec::new()]);
            let (start, own_cpu) = (Instant::now(), own_cpu_seconds());
            for side in self.turns.sides() {
                let (rate, busy) = self.run_load(&mut sides[side], keys).await?;
                rates[side].push(rate);
                cores[side].push(busy);
            }
            let own_cores = (own_cpu_seconds() - own_cpu) / start.elapsed().as_secs_f64();
            let cores = cores.map(|mut cores| median(&mut cores));
            results.add(&format!("{keys}-key reads"), [&compare_pairs(rates)[..], &cores, &[own_cores]].concat());
        }
        results.publish(&self.out.join("threads.csv"))?;
        println!("\nbefore: client_threads = {}; after: client_threads = {}", self.before, self.after);
        Ok(())
    }

    async fn start(&self, threads: u16, ordinal: u8) -> Result<Side> {
        let mut setup = self.setup.clone();
        setup.limits.push(format!("client_threads = {threads}"));
        let cluster =
            Cluster::start_beside(&setup, setup.modes.first().context("--modes must name a mode")?, ordinal).await?;
        let address = cluster.client_addresses()[0];
        let mut pipelines = Vec::new();
        for _ in 0..self.connections {
            pipelines.push(Pipeline::connect(address).await?);
        }
        let client = client::kv(client::connect(&address.to_string(), &cluster.tls).await?);
        range::fill(&client, self.keys.iter().copied().max().unwrap_or_default(), self.value_bytes.into()).await?;
        Ok(Side { cluster, pipelines })
    }

    /// Loads one member for `--milliseconds`. Returns the reads per second, and how many cores the member kept busy.
    async fn run_load(&self, side: &mut Side, keys: u32) -> Result<(f64, f64)> {
        let range_end = if keys > 1 { range::key(keys) } else { Default::default() };
        let request = RangeRequest { key: range::key(0), range_end, serializable: true, ..Default::default() };
        let (before, mut running) = (side.cluster.resource_usage()?, JoinSet::new());
        let (batch, end) = (self.batch, Instant::now() + self.turns.duration());
        for mut pipeline in side.pipelines.drain(..) {
            let request = request.clone();
            running.spawn(async move { (pipeline.repeat(&request, batch, end).await, pipeline) });
        }
        let time_limit = self.turns.duration() + ANSWER_DEADLINE;
        let mut reads = 0;
        for (answered, pipeline) in
            tokio::time::timeout(time_limit, running.join_all()).await.context("the member did not answer")?
        {
            let answered = answered?;
            // Check the amount of data, because a refused read has none and would otherwise count as a very fast read.
            // All successful responses have the same size.
            let each = u64::from(keys) * (range::key(0).len() as u64 + u64::from(self.value_bytes));
            let is_whole =
                answered.data_bytes >= answered.calls * each && answered.data_bytes.is_multiple_of(answered.calls);
            ensure!(is_whole, "some reads failed: {answered:?}");
            reads += answered.calls;
            side.pipelines.push(pipeline);
        }
        let after = side.cluster.resource_usage()?;
        let seconds = (after.taken - before.taken).as_secs_f64();
        Ok((reads as f64 / seconds, (after.cpu_seconds - before.cpu_seconds) / seconds))
    }
}
