//! The experiment that keeps overwriting the same keys, and compares disk use and restart time early and late in the
//! run.
//!
//! Both figures rise and fall between snapshots, so each observation lasts for enough further puts to span several
//! snapshots. History is compacted by the number of revisions, because the run is too short for compaction by age.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::value_parser;
use comfy_table::{Table, presets};
use rustix::process::Signal;

use crate::cluster::{Cluster, Setup};
use crate::load::{Generator, Pace, Workload};
use crate::serving::time_until_serving;
use crate::statistics::MEBIBYTE;

const BURST: Duration = Duration::from_millis(100);
const POLL_INTERVAL: Duration = Duration::from_millis(2);

#[derive(clap::Args)]
#[command(mut_arg("modes", |modes| modes.default_value("tree")))]
#[command(mut_arg("members", |members| members.default_value("1")))]
#[command(mut_arg("all_members", |all| all.hide(true)))]
pub struct Overwrite {
    /// The numbers of puts after which an observation starts. Ratios are relative to the first
    #[arg(long, value_delimiter = ',', default_value = "500000,5000000")]
    after: Vec<usize>,
    /// How many further puts each observation lasts
    #[arg(long, default_value_t = 450_000)]
    stretch: usize,
    /// How many restarts are spread over each observation
    #[arg(long, default_value_t = 15, value_parser = value_parser!(u8).range(1..))]
    restarts: u8,
    /// How many puts are under way at once
    #[arg(long, default_value_t = 512, value_parser = value_parser!(u32).range(1..))]
    clients: u32,
    #[command(flatten)]
    setup: Setup,
    #[command(flatten)]
    workload: Workload,
}

/// A cluster under load, and the number of puts made so far. Only the first member is observed.
struct Run<'a> {
    experiment: &'a Overwrite,
    cluster: Cluster,
    puts: usize,
}

impl Overwrite {
    pub async fn run(self) -> Result<()> {
        let apart = self.after.windows(2).all(|pair| pair[0].saturating_add(self.stretch) <= pair[1]);
        ensure!(apart, "the numbers of --after must rise by at least --stretch");
        let mut table = Table::new();
        table.load_preset(presets::ASCII_MARKDOWN);
        let figures = ["most disk, MiB", "median restart, ms", "longest restart, ms", "most memory, MiB"];
        table.set_header(["mode", "puts", "snapshots seen"].into_iter().chain(figures));
        for mode in &self.setup.modes {
            let by_count = |_, config| Ok(format!("{config}\n[storage]\nauto_compaction = 100000\n"));
            let cluster = Cluster::start_with(&self.setup, mode, "lan", by_count).await?;
            let mut run = Run { experiment: &self, cluster, puts: 0 };
            let mut base = None;
            for &target in &self.after {
                eprintln!("{mode}: writing until {target} puts");
                run.write_until(target).await?;
                let (snapshots, figures) = run.observe().await?;
                let cells = figures.into_iter().zip(*base.get_or_insert(figures));
                let cells = cells.map(|(value, base)| format!("{value:.0} ({:.2}×)", value / base));
                table.add_row([mode.clone(), target.to_string(), snapshots.to_string()].into_iter().chain(cells));
            }
        }
        println!("\n{} keys, values of {} bytes\n\n{table}", self.workload.keys, self.workload.value_bytes);
        Ok(())
    }
}

impl Run<'_> {
    /// Writes until the cluster has acknowledged `puts` puts in total.
    async fn write_until(&mut self, puts: usize) -> Result<()> {
        let leader = self.cluster.wait_for_leader().await?;
        let addresses = &self.cluster.client_addresses()[leader..=leader];
        let mut generator = Generator::connect(&self.experiment.workload, addresses).await?;
        while self.puts < puts {
            let tally = generator.run(Pace::Clients(self.experiment.clients), BURST).await?;
            ensure!(tally.successes() > 0, "no put succeeds: {:?}", tally.errors);
            self.puts += tally.successes();
        }
        Ok(())
    }

    /// Makes one observation. Returns how many snapshots were saved during it, and the figures for the table.
    async fn observe(&mut self) -> Result<(u64, [f64; 4])> {
        let (start, count) = (self.puts, usize::from(self.experiment.restarts));
        let (folder, address) = (self.cluster.data_folder(0), self.cluster.client_addresses()[0]);
        let (mut disk, mut memory, mut snapshots, mut restarts) = (0, 0, 0, Vec::new());
        for step in 1..=count {
            let before = self.cluster.scrape().await?[0];
            let goal = start + self.experiment.stretch * step / count;
            tokio::select! {
                written = self.write_until(goal) => written?,
                failed = watch_disk(&folder, &mut disk) => failed?,
            }
            let after = self.cluster.scrape().await?[0];
            memory = memory.max(before.resident_bytes).max(after.resident_bytes);
            snapshots += after.snapshots_saved - before.snapshots_saved;
            self.cluster.signal(0, Signal::KILL)?;
            self.cluster.restart(0).await?;
            restarts.push(time_until_serving(address).await?.as_secs_f64() * 1e3);
        }
        restarts.sort_by(f64::total_cmp);
        Ok((snapshots, [disk as f64 / MEBIBYTE, restarts[count / 2], restarts[count - 1], memory as f64 / MEBIBYTE]))
    }
}

/// Keeps raising `most` to the folder's peak disk use. Returns only on failure.
async fn watch_disk(folder: &Path, most: &mut u64) -> Result<()> {
    loop {
        // Skip errors, because the member may delete a file after it has been listed.
        let files = folder.read_dir()?.filter_map(|file| file.ok()?.metadata().ok());
        *most = files.map(|file| file.blocks() * 512).sum::<u64>().max(*most);
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}
