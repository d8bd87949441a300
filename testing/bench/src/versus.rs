//! The experiment that compares epiraft with etcd. It runs the same load generator against each in turn, with default
//! settings, and reports medians.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use api::client::{self, Tls};
use clap::ValueEnum;

use crate::cluster::{Cluster, ETCD, Setup};
use crate::load::{Generator, Pace, Tally, Workload};
use crate::measure::{Turns, warm_up};
use crate::results::{Results, create_output_folder};
use crate::statistics::{MEBIBYTE, median, millis};
use crate::{compactor, range};

const CLIENTS: Pace = Pace::Clients(100);
const ETCD_RETRIES: usize = 4;
/// How many times longer than usual the load with compaction runs, so that it spans several snapshots.
const COMPACTED_LOAD_FACTOR: u32 = 3;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Trial {
    /// At 3 members: puts, one client's latency, reads, ten times the keys and clients
    Small,
    /// At 3 members: puts of 8 KiB and of 64 KiB, and the bytes that they write to disk
    Values,
    /// Puts at 15 members
    Medium,
    /// Idling and puts at 51 members
    Large,
    /// Memory at 3 members that hold 1,000,000 keys
    Memory,
}

#[derive(clap::Args)]
#[command(mut_arg("members", |members| members.hide(true)))]
#[command(mut_arg("modes", |modes| modes.default_value("tree").help("The mode to compare")))]
pub struct Versus {
    /// The folder for the CSV file
    #[arg(long, default_value = "bench-results")]
    out: PathBuf,
    /// The trials to run
    #[arg(long, value_delimiter = ',', default_value = "small,values,medium,large,memory")]
    trials: Vec<Trial>,
    #[command(flatten)]
    turns: Turns,
    #[command(flatten)]
    setup: Setup,
    #[command(flatten)]
    workload: Workload,
}

type Figures = Vec<(String, f64)>;

impl Versus {
    pub async fn run(self) -> Result<()> {
        create_output_folder(&self.out)?;
        let systems = [ETCD, self.setup.modes.first().context("--modes must name a mode")?];
        let mut results = Results::new(&["etcd", "epiraft", "ratio"]);
        for &trial in &self.trials {
            let mut runs: [Vec<Figures>; 2] = Default::default();
            for side in self.turns.sides() {
                runs[side].push(self.trial_with_retries(trial, systems[side]).await?);
            }
            for (index, (name, _)) in runs[0][0].iter().enumerate() {
                let [theirs, ours] =
                    runs.each_ref().map(|runs| median(&mut runs.iter().map(|run| run[index].1).collect::<Vec<_>>()));
                results.add(name, [theirs, ours, ours / theirs]);
            }
            // Publish after each trial, so that a later failure does not lose the results so far.
            results.publish(&self.out.join("etcd.csv"))?;
        }
        Ok(())
    }

    /// Runs the load for `--milliseconds`. Returns the tally, and the whole cluster's CPU time per request in µs.
    async fn run_load(&self, cluster: &mut Cluster, generator: &mut Generator, pace: Pace) -> Result<(Tally, f64)> {
        let before = cluster.resource_usage()?.cpu_seconds;
        let tally = generator.run(pace, self.turns.duration()).await?;
        cluster.check_alive()?;
        eprintln!("  {pace}: {:.0} a second; errors: {:?}", tally.rate(), tally.errors);
        let cost = (cluster.resource_usage()?.cpu_seconds - before) * 1e6 / tally.successes() as f64;
        Ok((tally, cost))
    }

    /// Runs a trial, and retries it if a large cluster of etcd fails. On a machine with few cores, such a cluster
    /// sometimes fails to form or to keep a leader. A trial of epiraft is never retried.
    async fn trial_with_retries(&self, trial: Trial, system: &str) -> Result<Figures> {
        for _ in (0..ETCD_RETRIES).filter(|_| system == ETCD && trial == Trial::Large) {
            match self.trial(trial, system).await {
                Err(error) => eprintln!("{system}: the trial failed and will be retried: {error:#}"),
                figures => return figures,
            }
        }
        self.trial(trial, system).await
    }

    async fn trial(&self, trial: Trial, system: &str) -> Result<Figures> {
        let members = match trial {
            Trial::Values => return self.values(system).await,
            Trial::Small | Trial::Memory => 3,
            Trial::Medium => 15,
            Trial::Large => 51,
        };
        let setup = self.setup.with_members(members);
        let mut cluster = Cluster::start(&setup, system).await?;
        let mut figures = Figures::new();
        let mut note = |name: &str, value| figures.push((format!("{members} members: {name}"), value));
        if trial == Trial::Memory {
            let leader = cluster.wait_for_leader().await?;
            let channel = client::connect(&cluster.client_addresses()[leader].to_string(), &Tls::default()).await?;
            range::fill(&client::kv(channel), 1_000_000, self.workload.value_bytes as usize).await?;
            note("most memory with 1000000 keys (MiB)", Self::idle(&cluster).await?.1);
            return Ok(figures);
        }
        if trial == Trial::Large {
            let (cpu, memory) = Self::idle(&cluster).await?;
            note("idle CPU of all (% of a core)", cpu);
            note("most idle memory (MiB)", memory);
        }
        let mut generator = warm_up(&mut cluster, &self.workload, CLIENTS).await?;
        let (puts, cost) = self.run_load(&mut cluster, &mut generator, CLIENTS).await?;
        note("puts/s", puts.rate());
        note("p99 of puts (ms)", millis(puts.percentile(99)));
        if trial != Trial::Small {
            return Ok(figures);
        }
        note("CPU a put (µs)", cost);
        note(
            "median put of one client (ms)",
            millis(self.run_load(&mut cluster, &mut generator, Pace::Clients(1)).await?.0.percentile(50)),
        );
        generator.reads = true;
        note("linearizable reads/s", self.run_load(&mut cluster, &mut generator, CLIENTS).await?.0.rate());
        generator.reads = false;
        generator.keys *= 10;
        let (puts, cost) = self.run_load(&mut cluster, &mut generator, Pace::Clients(1000)).await?;
        note("puts/s with ten times the keys and clients", puts.rate());
        note("CPU a put with ten times the keys and clients (µs)", cost);
        Ok(figures)
    }

    async fn values(&self, system: &str) -> Result<Figures> {
        let mut figures = Figures::new();
        for (kibibytes, keys) in [(8, self.workload.keys), (64, self.workload.keys.div_ceil(8))] {
            let mut workload = self.workload.clone();
            (workload.value_bytes, workload.keys) = (kibibytes << 10, keys);
            let mut cluster = Cluster::start(&self.setup.with_members(3), system).await?;
            let mut generator = warm_up(&mut cluster, &workload, CLIENTS).await?;
            let leader = cluster.wait_for_leader().await?;
            let address = cluster.client_addresses()[leader];
            let mut note = |name: &str, value| figures.push((format!("3 members: {kibibytes} KiB: {name}"), value));
            note("puts/s", self.run_load(&mut cluster, &mut generator, CLIENTS).await?.0.rate());
            // A store that only grows needs no snapshot, so the full cost in disk writes shows only with compaction.
            let compacted = async {
                // Run once without measuring, because the first snapshot also pays for the puts made before compaction
                // began.
                generator.run(CLIENTS, self.turns.duration()).await?;
                let before = cluster.bytes_written()?;
                anyhow::Ok((before, generator.run(CLIENTS, self.turns.duration() * COMPACTED_LOAD_FACTOR).await?))
            };
            let (before, puts) = compactor::during(address, compacted).await?;
            ensure!(puts.errors.is_empty(), "puts failed: {:?}", puts.errors);
            let put_bytes = puts.successes() as f64 * f64::from(workload.value_bytes);
            note("puts/s with a compaction each second", puts.rate());
            note(
                "bytes to a member's disk for each byte put then",
                (cluster.bytes_written()? - before) as f64 / 3.0 / put_bytes,
            );
        }
        Ok(figures)
    }

    /// Waits for start-up to finish, and measures the idle cluster. Returns the CPU of all members in percent of a
    /// core, and the memory of the largest member in MiB.
    async fn idle(cluster: &Cluster) -> Result<(f64, f64)> {
        let span = Duration::from_secs(3);
        tokio::time::sleep(span).await;
        let before = cluster.resource_usage()?;
        tokio::time::sleep(span).await;
        let after = cluster.resource_usage()?;
        Ok((
            (after.cpu_seconds - before.cpu_seconds) * 100.0 / (after.taken - before.taken).as_secs_f64(),
            after.most_resident_bytes as f64 / MEBIBYTE,
        ))
    }
}
